"""Providers' files as downloaded, and measured data, where they lie beside the checkout."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.series.power import load_power
from controller.series.prices import read_prices
from controller.series.sessions import load_sessions

PACIFIC, AMSTERDAM = ZoneInfo("America/Los_Angeles"), ZoneInfo("Europe/Amsterdam")
RYE = "solar/rye_microgrid_pv_wind_load_weather_hourly.csv"
CHOICES = {
    "sequence 2": "2",
    "Deutschland/Luxemburg": "Deutschland/Luxemburg",
    "DK1, SpotPriceEUR": "DK1",
    "DK2, SpotPriceEUR": "DK2, SpotPriceEUR",
}


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize("number", range(15))
def test_downloads_give_the_known_answers(shared, number):
    folder = shared / "data/prices"
    right = json.loads((folder / "expected.json").read_text())[number]
    prices = read_prices(folder / "as_downloaded" / right["file"], series=CHOICES.get(right["series"]))
    series = prices.series
    assert (prices.currency or "not stated") == right["currency"]
    assert len(series) == right["intervals"]
    assert series.starts[[0, -1]].tolist() == [at(right["first_start_utc"]), at(right["last_start_utc"])]
    assert (series.ends[:-1] == series.starts[1:]).all()
    if right["resolution_min"] != "irregular":
        assert set(series.ends - series.starts) == {60 * right["resolution_min"]}
    values = series.values
    assert [values[0], values[-1], values.min(), values.max(), values.sum()] == pytest.approx(
        [right[key] for key in ("first_price_per_kwh", "last_price_per_kwh", "min", "max", "sum")], rel=1e-7
    )
    assert (values < 0).sum() == right["negative_intervals"]


def test_dutch_prices_keep_their_two_missing_hours(shared):
    series = read_prices(shared / "data/prices/nl_day_ahead_2019-2025.csv").series
    assert (len(series), series.values.min(), (series.values < 0).sum()) == (52_775, -0.5, 1029)
    gaps = series.ends[:-1][series.ends[:-1] < series.starts[1:]]
    assert gaps.tolist() == [at("2023-12-30T23:00Z"), at("2024-12-30T23:00Z")]


@pytest.mark.parametrize(
    ("file", "count", "kwh", "typed", "chargers"),
    [
        ("acn_caltech_2020-02-01_2020-05-31.csv.gz", 1269, 9523, 1015, 49),
        ("acn_jpl_2019-05-01_2019-08-31.csv.gz", 6026, 86_060, 5832, 52),
        ("acn_jpl_2019-09-01_2019-12-31.csv.gz", 5804, 85_732, 5616, 52),
        ("epfl_desl_level3_2022-2023.csv", 1878, 60_442, 0, 2),
        ("norway_apartments_2018-2020.csv", 6878 - 34 - 17, 87_107, 0, 12),
    ],
)
def test_published_charging_records_are_read(shared, file, count, kwh, typed, chargers):
    sessions = load_sessions(shared / "data/sessions" / file, AMSTERDAM)
    assert len(sessions) == len({each.session_id for each in sessions}) == count
    assert sum(each.delivered_kwh for each in sessions) == pytest.approx(kwh, abs=1)
    assert sum(each.requested_kwh is not None for each in sessions) == typed
    assert sum(each.stated_departure is not None for each in sessions) == typed
    assert len({each.charger_id for each in sessions} - {None}) == chargers
    assert (np.diff([each.arrival for each in sessions]) >= 0).all()


@pytest.mark.parametrize(
    ("file", "kind", "zone", "count", "gaps", "first", "peak_kw"),
    [
        ("solar/ucsd_hopkins_parking_pv_15min.csv", "pv", PACIFIC, 40_800, 0, "2019-01-01T08:00Z", 299),
        ("solar/ucsd_hopkins_parking_pv_15min.csv", "pv", AMSTERDAM, 40_792, 2, "2018-12-31T23:00Z", 299),
        ("load/ucsd_music_building_15min.csv", "load", PACIFIC, 40_800, 0, "2019-01-01T08:00Z", 162),
        ("solar/nrel_serf_east_pv_15min.csv", "pv", AMSTERDAM, 10_000, 0, "2016-07-01T07:00Z", 5.426),
        (RYE + "#timezone=UTC", "pv", AMSTERDAM, 9515, 0, "2020-01-01T13:00Z", 79.9),
        (RYE + "#timezone=UTC", "wind", AMSTERDAM, 9513, 2, "2020-01-01T13:00Z", 225),
        (RYE, "load", AMSTERDAM, 9514, 1, "2020-01-01T12:00Z", 70.4),
    ],
)
def test_published_generation_and_load_are_read(shared, file, kind, zone, count, gaps, first, peak_kw):
    series = load_power(f"{shared}/data/{file}", kind, zone)
    assert (len(series), (series.ends[:-1] < series.starts[1:]).sum(), series.starts[0]) == (
        count,
        gaps,
        at(first),
    )
    assert series.values.max() == pytest.approx(peak_kw, rel=0.01)
    assert series.values.min() >= 0
