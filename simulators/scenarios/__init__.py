"""Scenarios: the cars, weather, load, prices and faults that happen to a simulated site."""
