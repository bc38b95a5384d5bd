"""The dashboard, the driver page, the API, metrics and billing."""
