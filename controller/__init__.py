"""Wattyard, a car park controller. It is used through the `wattyard` command and exports no Python API."""
