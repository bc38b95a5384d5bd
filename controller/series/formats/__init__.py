"""The formats of particular providers, which need more than a plain table."""
