import json
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.inputs.errors import InputError
from controller.series.formats.weather import parse_forecast
from controller.series.power import load_power, read_power
from controller.series.source import Source
from tests.forecast.sites import at

ZONE = ZoneInfo("Europe/Amsterdam")
START = int(at("2024-06-01T00:00Z"))


def quarters(header, *rows):
    return f"time,{header}\n" + "".join(f"{START + 900 * n},{row}\n" for n, row in enumerate(rows))


@pytest.mark.parametrize(
    ("header", "kw"),
    [("power_kw", 8), ("Power (W)", 0.008), ("PowerMW", 8000), ("kWh", 32), ("Ertrag [Wh]", 0.032)],
)
def test_power_and_energy_become_kw(write, header, kw):
    assert read_power(write(quarters(header, 8, 8)), kind="pv", timezone=ZONE).values.tolist() == [kw, kw]


@pytest.mark.parametrize(("rated_kw", "kw", "unit"), [(80, 5, "W"), (6000, 5000, "kW")])
def test_a_generators_rating_tells_watts_from_kilowatts(write, notes, rated_kw, kw, unit):
    assert load_power(write(quarters("power", 5000, 5000)), "pv", ZONE, rated_kw).values[0] == kw
    assert f"was read as {unit};" in notes()


@pytest.mark.parametrize(("header", "rated_kw"), [("power", 0), ("power", 1000_000), ("production", 6000)])
def test_a_unit_that_nothing_settles_is_asked_for(write, header, rated_kw):
    with pytest.raises(InputError, match=f'"{header}" has no unit; settle it with #unit=kW'):
        load_power(write(quarters(header, 5000, 5000)), "pv", ZONE, rated_kw)


def test_a_meters_running_total_is_differenced(write):
    series = load_power(write(quarters("meter_kwh", *(5000 + 2 * np.arange(100)))), "load", ZONE)
    assert (len(series), set(series.values), series.starts[0]) == (99, {8}, START)


@pytest.mark.parametrize(("kind", "kw"), [("pv", 1), ("wind", 2), ("load", 4)])
def test_the_column_is_found_by_its_kind(write, kind, kw):
    path = write(quarters("Solar,wind_kw,wind_speed,Consumption,load_kvar", *["1,2,3,4,5"] * 2))
    assert load_power(f"{path}#unit=kW", kind, ZONE).values[0] == kw


def test_a_doubtful_column_is_asked_for(write):
    path = write(quarters("pv_east (kW),pv_west (kW)", "1,2", "1,2"))
    with pytest.raises(InputError, match=r"several columns.*#column=pv_east"):
        load_power(path, "pv", ZONE)
    with pytest.raises(InputError, match="no column could hold wind"):
        load_power(path, "wind", ZONE)
    assert load_power(f"{path}#column=PV_West,scale=1.5", "pv", ZONE).values[0] == 3


def test_negative_generation_is_not_taken_for_output(write, notes):
    series = load_power(write(quarters("kW", -0.3, 200, -90, 100)), "wind", ZONE)
    np.testing.assert_equal(series.means(START + 900 * np.arange(5)), [0, 200, np.nan, 100])
    assert "1 values far below zero" in notes()
    with pytest.raises(InputError, match="#scale=-1"):
        load_power(write(quarters("kW", 0, -40, -50)), "pv", ZONE)
    assert load_power(write(quarters("kW", 0, -40)), "load", ZONE).values[1] == -40


def test_a_file_from_another_zone_is_read_on_the_sites_clock_with_a_remark(write, notes):
    path = write("time,kW\n" + "".join(f"2024-03-31 0{hour}:00,{hour}\n" for hour in range(5)))
    assert load_power(path, "load", ZONE).values.tolist() == [0, 1, 3, 4]
    assert "line 4: left out" in notes()
    assert "#timezone=" in notes()
    assert len(load_power(f"{path}#timezone=UTC", "load", ZONE)) == 5
    with pytest.raises(InputError, match="does not exist"):
        load_power(f"{path}#timezone=Europe/Oslo", "load", ZONE)


def forecast(document, kind, **more):
    text = document if isinstance(document, str) else json.dumps(document)
    return parse_forecast(text.encode(), Source("forecast"), kind, **more)


OPEN_METEO = {
    "utc_offset_seconds": 7200,
    "hourly_units": {
        "time": "iso8601",
        "shortwave_radiation": "W/m²",
        "wind_speed_10m": "km/h",
        "wind_speed_80m": "km/h",
    },
    "hourly": {
        "time": ["2024-06-01T02:00", "2024-06-01T03:00", "2024-06-01T04:00"],
        "shortwave_radiation": [1, 200, 300],
        "wind_speed_10m": [18, 54, None],
        "wind_speed_80m": [72, 72, 72],
    },
}
SOLCAST = {
    "forecasts": [
        {
            "pv_estimate": 4000,
            "pv_estimate10": 1,
            "period_end": "2024-06-01T00:30:00.0000000Z",
            "period": "PT30M",
        }
    ]
}


def test_open_meteo_radiation_is_the_mean_of_the_hour_before():
    found = forecast(OPEN_METEO, "pv")
    assert (found.quantity, found.series.at(START), found.series.at(START + 3600)) == (
        "irradiance_w_m2",
        200,
        300,
    )


@pytest.mark.parametrize(("hub_m", "height_m", "m_s"), [(30, 10, [10]), (70, 80, [20, 20])])
def test_open_meteo_wind_is_taken_nearest_the_hub(hub_m, height_m, m_s):
    found = forecast(OPEN_METEO, "wind", hub_height_m=hub_m)
    assert (found.height_m, found.series.values.tolist()) == (height_m, pytest.approx(m_s))


def test_solcast_stamps_the_end():
    series = forecast(SOLCAST, "pv").series
    assert (series.starts[0], series.ends[0], series.values[0]) == (START, START + 1800, 4000)
    with pytest.raises(InputError, match="of PV, not of wind"):
        forecast(SOLCAST, "wind")


def test_forecast_solar_is_read_in_local_time():
    watts = {"2024-06-01 05:20:17": 0, "2024-06-01 06:00:00": 500, "2024-06-01 07:00:00": 1500}
    series = forecast({"result": {"watts": watts}, "message": {"info": {"timezone": ZONE.key}}}, "pv").series
    assert (series.starts[0], series.values.tolist()) == (at("2024-06-01T03:20:17Z"), [0.25, 1])


def test_a_table_of_wind_speed_needs_its_unit():
    assert forecast(quarters("wind speed (m/s)", 4, 5), "wind").series.values.tolist() == [4, 5]
    with pytest.raises(InputError, match="unit=m/s"):
        forecast(quarters("wind speed", 4, 5), "wind")


@pytest.mark.parametrize(
    ("file", "kind", "count", "first"),
    [
        ("open_meteo_hourly.json", "pv", 71, "2026-03-01T23:00Z"),
        ("open_meteo_hourly.json", "wind", 71, "2026-03-01T23:00Z"),
        ("solcast_forecasts.json", "pv", 97, "2024-12-26T17:00Z"),
        ("forecast_solar_estimate.json", "pv", 32, "2024-04-26T04:20:17Z"),
    ],
)
def test_providers_own_samples_are_read(shared, file, kind, count, first):
    series = forecast((shared / "data/solar/api_samples" / file).read_text(), kind).series
    assert (len(series), series.starts[0]) == (count, at(first))
    if file.startswith("forecast_solar"):
        assert (series.values * (series.ends - series.starts)).sum() / 3.6 == pytest.approx(
            6660 + 5338, rel=0.002
        )
