"""The default strategy, `cost`."""
