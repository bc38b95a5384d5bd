"""OPC UA: sessions, subscriptions and certificates."""
