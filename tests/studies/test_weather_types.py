"""The forecast by weather type, alone and on a site."""

import numpy as np
import pytest
from pytest import approx

from controller.forecast.outlook import Forecaster
from controller.forecast.power.sky import Sky
from controller.forecast.power.weather_types import Weather, WeatherTypes
from controller.inputs.errors import InputError
from controller.series.series import DAY_S, HOUR_S, Series
from tests.forecast.sites import at, generator, make_site

SUN = np.maximum(np.sin((np.arange(24) - 5.5) * np.pi / 12), 0)
MIDNIGHT = at("2026-06-09T00:00+02:00")


def test_the_trend_is_the_mean_of_the_type_or_of_the_nearest():
    types = WeatherTypes(np.outer([10, 8, 4], SUN), [Weather.SUNNY, Weather.SUNNY, Weather.CLOUDY])
    assert types.trend_kw(Weather.SUNNY) == approx(9 * SUN)
    assert types.forecast_kw(Weather.RAINY, np.zeros(0)) == approx(4 * SUN)


def test_the_machine_learns_that_a_bright_morning_lasts_and_leaves_the_far_hours_to_the_trend():
    types = WeatherTypes(np.outer(np.linspace(6, 10, 15), SUN), [Weather.SUNNY] * 15)
    forecast_kw = types.forecast_kw(Weather.SUNNY, 9.5 * SUN[:11])
    assert forecast_kw[:14] == approx(9.5 * SUN[:14], abs=0.3)
    assert forecast_kw[14:] == approx(8 * SUN[14:])


def learnt(clearness, method='method = "weather-types"'):
    """A forecaster that has seen these days, and the next day's clear sky in quarter-hours."""
    site = make_site(generator("pv", forecast=method))
    sky, first = Sky(site, site.generators[0]), MIDNIGHT - len(clearness) * DAY_S
    past_kw = sky.clear_kw(int(first // 900), 96 * len(clearness)) * np.repeat(clearness, 96)
    forecaster = Forecaster(site)
    forecaster.learn(None, {"pv": Series.between(first + 900 * np.arange(len(past_kw) + 1), past_kw)})
    return forecaster, sky.clear_kw(int(MIDNIGHT // 900), 96)


def clearness_at(hour, forecaster, clear_kw, now=MIDNIGHT + 4 * HOUR_S):
    return (
        forecaster.outlook(now, MIDNIGHT + hour * HOUR_S + np.array([0, 900])).generation_kw[0]
        / clear_kw[4 * hour]
    )


def test_a_site_expects_yesterdays_type_until_today_shows_its_own():
    forecaster, clear_kw = learnt([1, 0.2] * 7)
    assert clearness_at(16, forecaster, clear_kw) == approx(0.2, abs=0.02)
    for quarter in range(44):
        forecaster.observe(MIDNIGHT + 900 * quarter + 450, None, {"pv": clear_kw[quarter]}, ())
    assert clearness_at(16, forecaster, clear_kw, MIDNIGHT + 11 * HOUR_S) == approx(1, abs=0.05)


def test_a_weather_feed_chooses_the_type_and_no_more():
    forecaster, clear_kw = learnt([1, 0.2] * 7)
    forecaster.set_forecast(
        "pv", Series.between(MIDNIGHT + 900 * np.arange(97), 0.85 * clear_kw), from_weather=True
    )
    assert clearness_at(13, forecaster, clear_kw) == approx(1, abs=0.05)


def test_in_its_first_week_it_is_the_usual_forecast():
    assert clearness_at(13, *learnt([1, 0.2] * 3)) == clearness_at(13, *learnt([1, 0.2] * 3, ""))


def test_it_is_refused_where_it_would_do_nothing():
    with pytest.raises(InputError, match="has no use beside forecast-solar"):
        make_site(generator("pv", forecast='method = "weather-types", provider = "forecast-solar"'))
