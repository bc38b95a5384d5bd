"""What learning changes, on the plant."""

from dataclasses import replace

import pytest

from simulators.plant.results import results
from tests.forecast.habits import days_of
from tests.scheduling.planned import planned, records
from tests.sites import HOUR, car, make_site, scenario

HOURLY = {"slot_minutes": 60, "horizon_hours": 12}
CHEAP_EVENING = {"periods": [{"from": "16:00", "to": "20:00", "buy_per_kwh": 0.1}]}
TYPED = {"at_hour": 12, "asked_kwh": 20, "stated_hours": 6}


def afternoon(stays, *visits, **tables):
    site = make_site(control=HOURLY, **tables)
    return planned(site, scenario(*visits, seconds=6 * HOUR, past_sessions=records(stays)), 300)[0]


def test_where_drivers_leave_early_they_are_charged_before_they_do():
    leaver = replace(car("A", 20, stay_h=6), departure=car("A", stay_h=3).departure, need_kwh=12)
    stays = days_of(need_kwh=12, hours=3, **TYPED)
    assert afternoon([], leaver, tariff=CHEAP_EVENING).delivered_kwh["A"] == 0
    assert afternoon(stays, leaver, tariff=CHEAP_EVENING).delivered_kwh["A"] == pytest.approx(12, abs=0.1)


def test_where_drivers_keep_their_word_the_cheap_hours_are_still_waited_for():
    run = afternoon(days_of(need_kwh=20, hours=6, **TYPED), car("A", 20, stay_h=6), tariff=CHEAP_EVENING)
    assert run.delivered_kwh["A"] == pytest.approx(20, abs=0.05)
    assert results(run.plant).energy_cost == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("firmness", [0, 0.5, 1])
def test_an_honest_driver_among_boasters_is_served_where_there_is_room(firmness):
    tables = {"tariff": {"demand_charge_per_kw": 10}, "drivers": {"firmness": firmness}}
    run = afternoon(days_of(need_kwh=8, hours=6, **TYPED), car("A", 20, stay_h=6), **tables)
    assert run.delivered_kwh["A"] == pytest.approx(20, abs=0.05)


def test_only_a_firm_promise_raises_the_peak_at_any_cost():
    def delivered_kwh(firmness):
        tables = {"tariff": {"demand_charge_per_kw": 10}, "drivers": {"firmness": firmness}}
        stays = days_of(cars=1, at_hour=12, asked_kwh=20, stated_hours=2, need_kwh=4, hours=2)
        return afternoon(stays, car("A", 20, stay_h=2), **tables).delivered_kwh["A"]

    assert 4 <= delivered_kwh(0.5) < 15
    assert delivered_kwh(1) == pytest.approx(20, abs=0.05)


def test_room_is_made_for_the_cars_that_are_expected():
    """They will fill the connection in the cheap hours, so the car that is here does not wait for those."""
    rush = [car(id_, 21, stay_h=2, after_s=4 * HOUR) for id_ in "BC"]
    stays = days_of(cars=2, at_hour=16, asked_kwh=21, need_kwh=21, stated_hours=2, hours=2)
    tables = {"tariff": CHEAP_EVENING, "grid": {"import_limit_kw": 23}}
    visits = car("A", 20, stay_h=6), *rush
    assert sum(afternoon([], *visits, **tables).delivered_kwh.values()) < 50
    assert sum(afternoon(stays, *visits, **tables).delivered_kwh.values()) == pytest.approx(62, abs=0.3)
