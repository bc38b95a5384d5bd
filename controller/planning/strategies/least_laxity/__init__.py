"""The baseline strategy, `least-laxity`."""
