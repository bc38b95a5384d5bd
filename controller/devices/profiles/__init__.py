"""Device profiles: their format, and loading and checking them."""
