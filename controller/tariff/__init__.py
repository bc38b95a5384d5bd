"""The tariff: what energy and power cost."""
