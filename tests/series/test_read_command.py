"""`wattyard read` shows how a file was understood."""

import json

from tests.series.invented import LOAD, SESSIONS


def test_it_shows_the_columns_unit_zone_span_and_total(write, wattyard):
    code, out, _ = wattyard(
        "read", write(LOAD["ends, by the whole day"]), "--kind", "load", "--timezone", "Europe/Vienna"
    )
    assert code == 0
    for fact in [
        '"Zeitstempel"',
        "Europe/Vienna",
        "the end of its interval",
        "2024-06-13T00:00:00+02:00",
        "1,164.00 kWh",
    ]:
        assert fact in out


def test_json_tells_what_was_skipped(write, wattyard):
    path = write(SESSIONS["German"] + "\nA;1;14.06.2024 08:00;;3")
    facts = json.loads(wattyard("read", path, "--kind", "sessions", "--timezone", "UTC", "--json")[1])
    assert [facts[key] for key in ("sessions", "chargers", "total_kwh", "skipped")] == [2, 2, 14.5, 1]
    assert facts["columns"]["connector"] == "Anschluss"
    assert facts["remarks"] == ["line 4: skipped (1 of 3 records): no departure"]


def test_local_times_need_a_zone(write, wattyard):
    path = write(SESSIONS["German"])
    code, _, err = wattyard("read", path, "--kind", "sessions")
    assert (code, "#timezone=UTC" in err) == (2, True)
    assert "14.50 kWh" in wattyard("read", f"{path}#timezone=UTC", "--kind", "sessions")[1]
