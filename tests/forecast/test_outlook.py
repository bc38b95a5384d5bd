import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.forecast.outlook import Forecaster
from controller.forecast.power.sky import Sky
from controller.forecast.power.wind import turbine_kw
from controller.series.series import Series
from tests.conftest import ROOT
from tests.forecast.sites import at, generator, make_site

DAY = 86_400
MIDNIGHT = at("2024-06-17T00:00+02:00")  # A Monday.
PV, WIND = make_site(generator("pv")), make_site(generator("wind"))
SKY = Sky(PV, PV.generators[0])


def day_ahead(forecaster, now=MIDNIGHT):
    return forecaster.outlook(now, now + 3600 * np.arange(25))


def clear(start, days):
    return Series.between(start + 900 * np.arange(days * 96 + 1), SKY.clear_kw(int(start // 900), days * 96))


def watch(forecaster, series, ceiling_kw=np.inf):
    for start, kw in zip(series.starts, series.values, strict=True):
        forecaster.observe(start + 450, None, {"pv": min(kw, ceiling_kw)}, ["pv"] * int(kw > ceiling_kw))


@pytest.mark.parametrize(
    ("zone", "place", "midnight", "noon", "kwh"),
    [
        ("Europe/Amsterdam", "", "2024-06-17T00:00+02:00", 13, (450, 600)),
        ("Europe/Amsterdam", "", "2024-12-17T00:00+01:00", 12, (40, 130)),
        ("Australia/Sydney", "", "2024-12-17T00:00+11:00", 12, (450, 620)),
        ("US/Pacific", "", "2024-07-17T00:00-07:00", 13, (450, 600)),
        ("UTC", "[forecast]\nlatitude = 0\nlongitude = 67", "2024-03-17T00:00Z", 7, (380, 520)),
    ],
)
def test_pv_on_the_first_day_follows_the_sun(zone, place, midnight, noon, kwh):
    kw = day_ahead(Forecaster(make_site(place + generator("pv"), zone)), at(midnight)).generation_kw
    assert (kw.argmax(), kw[noon - 12]) == (noon, 0)
    assert kwh[0] < kw.sum() < kwh[1]


@pytest.mark.filterwarnings("ignore:DatetimeIndex")
def test_clear_sky_agrees_with_pvlibs_full_chain():
    import pandas as pd
    from pvlib.location import Location

    site = make_site(generator("pv", forecast="tilt_deg = 0"))
    times = pd.to_datetime(MIDNIGHT + 450 + 900 * np.arange(96), unit="s", utc=True)
    level = Location(52.37, 4.9, altitude=0).get_clearsky(times, linke_turbidity=3)["ghi"].to_numpy()
    assert Sky(site, site.generators[0]).clear_kw(int(MIDNIGHT // 900), 96) == pytest.approx(
        0.085 * level, abs=1
    )


@pytest.mark.parametrize(("shift_h", "share"), [(0, 0.4), (9, 1)])
def test_the_sites_own_history_wins_even_from_another_continent(shift_h, share):
    past = clear(MIDNIGHT - 5 * DAY, 6).scaled(share)
    truth = Series(past.starts + shift_h * 3600, past.ends + shift_h * 3600, past.values)
    forecaster = Forecaster(PV)
    forecaster.learn(None, {"pv": truth.before(MIDNIGHT), "gone": past})
    assert day_ahead(forecaster).generation_kw == pytest.approx(
        truth.means(MIDNIGHT + 3600 * np.arange(25)), abs=3
    )


def test_cloud_lowers_the_next_hours_but_curtailment_does_not():
    noon, ahead = MIDNIGHT + 12 * 3600, {}
    for cause, today, ceiling_kw in [("none", 1, np.inf), ("cloud", 0.2, np.inf), ("curtailed", 1, 0)]:
        forecaster = Forecaster(PV)
        forecaster.learn(None, {"pv": clear(MIDNIGHT - 7 * DAY, 7)})
        watch(forecaster, clear(MIDNIGHT, 1).before(noon).scaled(today), ceiling_kw)
        ahead[cause] = day_ahead(forecaster, noon).generation_kw
    assert ahead["cloud"][0] < 0.4 * ahead["none"][0]
    assert ahead["cloud"][23] > 0.65 * ahead["none"][23]
    assert ahead["curtailed"] == pytest.approx(ahead["none"], abs=2)


def test_curtailed_sunny_noons_do_not_lower_the_forecast():
    sunny = clear(MIDNIGHT - 20 * DAY, 20)
    truth = Series(sunny.starts, sunny.ends, sunny.values * np.repeat([1, 1, 0.3, 1] * 5, 96))
    free, held = Forecaster(PV), Forecaster(PV)
    watch(free, truth)
    watch(held, truth, ceiling_kw=30)
    assert day_ahead(held).generation_kw == pytest.approx(day_ahead(free).generation_kw, abs=4)


def test_load_is_learned_by_kind_of_day_on_the_wall_clock():
    monday = at("2024-03-04T00:00+01:00")
    office = np.where((np.arange(24) >= 8) & (np.arange(24) < 18), 50, 10)
    weeks = np.tile([*np.tile(office, 5), *np.full(48, 10)], 4)[:-1]
    forecaster = Forecaster(make_site('holidays = ["2024-04-01"]'))
    forecaster.learn(Series.between(monday + 3600 * np.arange(len(weeks) + 1), weeks), {})
    now = at("2024-04-01T00:00+02:00")
    kw = forecaster.outlook(now, now + 3600 * np.arange(49)).load_kw
    assert kw == pytest.approx([*np.full(24, 10), *office], abs=5)


def test_load_and_wind_persist_from_the_first_reading():
    forecaster = Forecaster(WIND)
    assert not day_ahead(forecaster).load_kw.any()
    forecaster.observe(MIDNIGHT, 17, {"wind": 40}, ())
    forecaster.observe(MIDNIGHT + 1, None, {"wind": 5}, ["wind"])
    outlook = day_ahead(forecaster, MIDNIGHT + 2)
    assert (outlook.load_kw, outlook.generation_kw) == (pytest.approx([17] * 24), pytest.approx([40] * 24))


def test_a_given_forecast_counts_where_it_reaches():
    forecaster = Forecaster(WIND)
    forecaster.observe(MIDNIGHT - 1, 17, {"wind": 40}, ())
    forecaster.set_forecast("load", Series([MIDNIGHT + 3600], [MIDNIGHT + 3900], [77]))
    forecaster.set_forecast("wind", Series([MIDNIGHT + 3600], [MIDNIGHT + 7200], [500]))
    outlook = day_ahead(forecaster)
    assert outlook.load_kw[:3] == pytest.approx([17, 22, 17])
    assert outlook.generation_kw[:3] == pytest.approx([40, 100, 40])


def test_power_from_weather_is_scaled_to_what_the_generator_gives():
    forecaster = Forecaster(PV)
    forecaster.set_forecast("pv", promised := clear(MIDNIGHT - 14 * DAY, 15), from_weather=True)
    forecaster.learn(None, {"pv": promised.before(MIDNIGHT).scaled(0.5)})
    assert day_ahead(forecaster).generation_kw.max() == pytest.approx(0.5 * promised.values.max(), rel=0.1)


def test_given_power_outranks_the_weather_whichever_came_last():
    forecaster = Forecaster(WIND)
    forecaster.set_forecast("wind", Series([MIDNIGHT], [MIDNIGHT + 3600], [9]))
    forecaster.set_forecast("wind", Series([MIDNIGHT], [MIDNIGHT + 7200], [60]), from_weather=True)
    assert day_ahead(forecaster).generation_kw[:3].tolist() == [9, 60, 0]


def test_the_power_curve_is_applied_at_hub_height():
    wind = Series.between(np.arange(5), [1, 10, 18, 40])
    # At 10 m/s the cube gives (1000 - 27) / (1728 - 27).
    assert turbine_kw(WIND.generators[0], wind, None).values == pytest.approx([0, 57, 100, 0], abs=3)
    straight = make_site(generator("wind", forecast="hub_height_m = 40, power_curve = [[0, 0], [20, 100]]"))
    assert turbine_kw(straight.generators[0], wind, 10).values[1] == pytest.approx(50 * 4 ** (1 / 7))


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.floats(-2 * DAY, 2 * DAY), st.floats(-5, 500) | st.just(np.nan), st.booleans()),
        max_size=40,
    )
)
def test_any_readings_and_clock_steps_give_a_possible_outlook_that_asking_does_not_change(readings):
    site = make_site(generator("pv") + generator("wind"))
    asked, left = Forecaster(site), Forecaster(site)
    now = MIDNIGHT
    for step_s, kw, curtailed in readings:
        now += step_s
        for forecaster in (asked, left):
            forecaster.observe(now, kw, {"pv": kw, "wind": kw}, ["pv"] * curtailed)
        outlook = day_ahead(asked, now)
        assert np.isfinite(outlook.load_kw).all()
        assert ((outlook.generation_kw >= -1e-9) & (outlook.generation_kw <= 200 + 1e-9)).all()
    assert day_ahead(asked, now).generation_kw.tolist() == day_ahead(left, now).generation_kw.tolist()


def test_a_site_without_pv_or_feeds_imports_nothing_heavy():
    program = (
        "import sys; from tests.forecast.sites import *; from controller.feeds.polling import *;"
        "site = make_site(generator('wind')); Feeds(site, Forecaster(site), None, None);"
        "print({'pvlib', 'pandas', 'httpx', 'holidays'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True) == "set()\n"
