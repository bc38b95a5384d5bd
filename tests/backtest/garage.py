"""A small site, and a fortnight of its charging records."""

import random
from datetime import UTC, datetime, timedelta

from tests.sites import chargers, site_table

DAY = "--from", "2026-06-15", "--to", "2026-06-16"
HEADER = "session_id,charger_id,arrival,departure,delivered_kwh,requested_kwh,stated_departure"


def garage(ids="ABCD", **tables):
    dear = {"from": "11:00", "to": "14:00", "buy_per_kwh": 0.35}
    tariff = {"driver_per_kwh": 0.4, "demand_charge_per_kw": 2, "periods": [dear]}
    usual = {"grid": {"import_limit_kw": 25}, "control": {"slot_minutes": 30, "horizon_hours": 8}}
    return site_table(chargers(*ids), tariff=tariff, **usual | tables)


def write_rows(folder, *rows):
    path = folder / "sessions.csv"
    path.write_text("\n".join([HEADER, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def write_sessions(folder):
    """Drivers ask for more than they need, and some leave early."""
    rng, rows = random.Random(0), []
    for day in range(1, 16):
        for charger in "ABCD":
            arrival = datetime(2026, 6, day, 8, rng.randrange(40), tzinfo=UTC)
            leaves, stated = (arrival + timedelta(hours=each) for each in (rng.choice((4, 5, 6)), 5))
            rows.append((f"{charger}{day}", charger, arrival, leaves, rng.randrange(8, 16), 20, stated))
    return write_rows(folder, *rows)
