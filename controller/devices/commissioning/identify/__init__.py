"""`wattyard identify`: find the profiles that fit the one device at an address. It only reads."""
