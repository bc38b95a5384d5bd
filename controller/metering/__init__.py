"""Metering: charging records, the grid meter's demand intervals, and the trend log."""
