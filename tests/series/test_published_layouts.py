"""The layouts of the public data sets that the back-tests use, on a few invented rows.

These run everywhere. `test_reference_files.py` reads the data sets themselves, where they are at hand.
"""

import gzip
import json
from zoneinfo import ZoneInfo

import pytest

from controller.series.formats.weather import parse_forecast
from controller.series.power import load_power
from controller.series.prices import read_prices
from controller.series.sessions import load_sessions
from controller.series.source import Source
from tests.forecast.sites import at

ZONE = ZoneInfo("Europe/Amsterdam")
CAME, LEFT = at("2024-01-31T07:00Z"), at("2024-01-31T16:30Z")
SESSIONS = {
    "acn, packed": gzip.compress(
        b"arrival,departure,requested_energy (kWh),delivered_energy (kWh),station_id,session_id,"
        b"estimated_departure,claimed\n"
        b"2024-01-30 23:00:00-08:00,2024-01-31 08:30:00-08:00,30,12.5,P1,7_2024-01-31 07:00:00.5,"
        b"2024-01-31 06:00:00-08:00,True\n"
    ),
    "epfl, in watt-hours among other energies": (
        "Session,CCS,Arrival,Departure,Stay (min),Energy (Wh),Pmax (W),TotalCapacity,SOC arrival,"
        "SOC departure,Energy capacity (Wh)\n"
        "1,P1,2024-01-31 08:00:00,2024-01-31 17:30:00,570,12500.0,50000,60000,20.5,41.5,61000.0\n"
    ),
    "norway, with hours, decimal commas and an unfinished row": (
        "session_ID;Garage_ID;User_type;Shared_ID;Start_plugin;Start_plugin_hour;End_plugout;"
        "End_plugout_hour;El_kWh;Duration_hours\n"
        "1;G;Shared;P1;31.01.2024 08:00;8;31.01.2024 17:30;17;12,5;9,5\n"
        "2;G;Private;NA;31.01.2024 09:00;9;NA;NA;3,25;NA\n"
    ),
}


@pytest.mark.parametrize("name", SESSIONS)
def test_published_charging_records_are_read(write, name):
    [session] = load_sessions(write(SESSIONS[name]), ZONE)
    assert (session.charger_id, session.arrival, session.departure) == ("P1", CAME, LEFT)
    assert (session.delivered_kwh, session.requested_kwh) == (12.5, 30 if "acn" in name else None)


MICROGRID = (
    "time,pv_production,wind_production,consumption,spot_market_price,global_rad:W,wind_speed_50m:ms\n"
    "2024-01-31 08:00:00,0.0,40.5,26.5,0.3,7.7,8.3\n2024-01-31 09:00:00,3.0,-0.2,20.0,0.3,50,2.0\n"
)


@pytest.mark.parametrize(
    ("content", "kind", "kw"),
    [
        ("\ufeffDateTime,RealPower\n1/31/2024 8:15,12.5\n1/31/2024 8:00,-0.3\n", "pv", [0, 12.5]),
        ("DateTime,RealPower,ReactivePower\n1/31/2024 8:15,70,20\n1/31/2024 8:00,60,25\n", "load", [60, 70]),
        (
            "measured_on,ac_power\n2024-01-31 00:00:00-07:00,-2.5\n2024-01-31 00:15:00-07:00,4500\n",
            "pv",
            [0, 4.5],
        ),
        (MICROGRID, "pv", [0, 3]),
        (MICROGRID, "wind", [40.5, 0]),
        (MICROGRID, "load", [26.5, 20]),
    ],
    ids=range(6),
)
def test_published_generation_and_load_are_read(write, content, kind, kw):
    series = load_power(write(content), kind, ZONE)
    assert (series.starts[0], series.values.tolist()) == (CAME, kw)


def test_a_missing_hour_of_prices_stays_a_gap(write):
    rows = "".join(f"2024-01-31T0{hour}:00:00Z,-500\n" for hour in (0, 1, 2, 3, 5, 6))
    series = read_prices(write("start,price_eur_per_mwh\n" + rows)).series
    assert (len(series), series.at(at("2024-01-31T04:30Z")), set(series.values)) == (6, None, {-0.5})


def test_forecast_solar_over_a_night_gives_the_energy_of_both_days():
    day = {"06:00": 0, "12:00": 1000, "18:00": 0}
    watts = {f"2024-06-0{n}T{time}:00+02:00": w for n in (1, 2) for time, w in day.items()}
    answer = json.dumps({"result": {"watts": watts}, "message": {}}).encode()
    series = parse_forecast(answer, Source("answer"), "pv").series
    assert (series.values * (series.ends - series.starts)).sum() / 3600 == 12
