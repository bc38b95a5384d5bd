"""Time series, and reading them from tables and providers' files."""
