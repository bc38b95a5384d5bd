"""Forecasts of cars: their needs, departures and arrivals, and the month's peak that follows."""
