"""Forecasts for the planner: prices, generation, other load and cars. Start at `outlook.Forecaster`."""
