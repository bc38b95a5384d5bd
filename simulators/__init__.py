"""Simulated devices and the plant behind them."""
