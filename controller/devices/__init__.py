"""Meters, generators, batteries and chargers, and the clients and links that talk to them."""
