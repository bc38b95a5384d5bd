from datetime import datetime

import pytest

from controller.forecast.ev.arrivals import expected_arrivals
from controller.forecast.ev.stays import StayHistory
from tests.forecast.habits import MIDNIGHT, days_of, stay
from tests.sites import HOUR, make_site

DAY = 24 * HOUR
OFFICE = days_of(cars=10, weekends=False)


def expected(stays, now=MIDNIGHT, parked=(), hours=23, **site):
    return expected_arrivals(StayHistory(make_site(**site), stays), now, now, now + hours * HOUR, parked)


def cars(pools):
    return sum(each.cars for each in pools)


def test_nobody_is_expected_without_a_past():
    assert expected([]) == []


def test_a_working_day_is_expected_to_be_like_the_others():
    (pool,) = expected(OFFICE)
    assert (pool.arrival, pool.departure) == pytest.approx((MIDNIGHT + 8 * HOUR, MIDNIGHT + 16 * HOUR), abs=1)
    assert (pool.cars, pool.energy_kwh, pool.max_kw) == pytest.approx((10, 100, 110.4), rel=0.02)


def test_nobody_is_expected_at_the_office_on_a_saturday_or_a_holiday():
    assert cars(expected(OFFICE, MIDNIGHT + 4 * DAY)) < 0.5
    assert cars(expected(OFFICE, tariff={"holidays": ["2026-06-09"]})) < 0.5


def test_each_weekday_has_its_own_habits():
    market_days = [stay(MIDNIGHT - week * 7 * DAY + 9 * HOUR) for week in range(1, 5) for _ in range(20)]
    assert cars(expected(market_days)) > 3 * cars(expected(market_days, MIDNIGHT + DAY))


def test_those_in_a_hurry_are_pooled_apart():
    patient, hurried = expected(days_of() + days_of(hours=1))
    assert (patient.departure - patient.arrival, hurried.departure - hurried.arrival) == pytest.approx(
        (8 * HOUR, HOUR)
    )


def test_an_empty_morning_lowers_what_is_expected_of_the_afternoon():
    stays, ten = days_of(cars=20) + days_of(cars=10, at_hour=13), MIDNIGHT + 10 * HOUR
    assert cars(expected(stays, ten, [MIDNIGHT + 8 * HOUR] * 20, hours=12)) == pytest.approx(10)
    assert cars(expected(stays, ten, hours=12)) < 4


def test_habits_follow_the_wall_clock_when_it_changes():
    zone = make_site(timezone="Europe/Berlin").zone
    stays = [stay(datetime(2026, 3, day, 8, tzinfo=zone).timestamp()) for day in range(1, 29)]
    (pool,) = expected(stays, datetime(2026, 3, 30, tzinfo=zone).timestamp(), timezone="Europe/Berlin")
    assert pool.arrival == pytest.approx(datetime(2026, 3, 30, 8, tzinfo=zone).timestamp(), abs=1)
