"""Forecasts of power: PV, wind and the site's other load."""
