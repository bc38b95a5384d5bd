"""Meters, generators, batteries and chargers, and the drivers that reach them."""
