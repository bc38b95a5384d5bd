"""The published strategies keep to their papers on the plant, with a moving horizon and dispatch."""

from itertools import groupby

import pytest
from pytest import approx
from structlog.testing import capture_logs

from controller.planning.strategies.zhang import strategy as zhang
from controller.site.outside_limits import OutsideLimit
from simulators.scenarios.scenario import CarBattery
from tests.scheduling.planned import planned
from tests.sites import HOUR, NOON, battery, car, chargers, make_site, pv, scenario, steps


@pytest.mark.parametrize("strategy", ["yao", "ma"])
def test_the_battery_is_at_its_threshold_when_the_day_ends(strategy):
    site = make_site(batteries=[battery()], control={"strategy": strategy, "slot_minutes": 60})
    night = scenario(seconds=3 * HOUR, load=[(0, 10)], start=NOON - 9 * HOUR, soc_percent=50)
    run, _ = planned(site, night, 120)
    assert run.plant.batteries[0].soc_percent >= 0.8 * 95 - 1


def test_zhang_plans_by_decomposition_and_levels_the_import(monkeypatch):
    monkeypatch.setattr(zhang, "central", lambda *_: pytest.fail("the decomposition gave no plan"))
    site = make_site(control={"strategy": "zhang"})
    run, _ = planned(site, scenario(car("A", 12), car("B", 14), car("C", 10), seconds=2 * HOUR))
    assert run.delivered_kwh == approx({"A": 12, "B": 14, "C": 10}, abs=0.1)
    assert max(each.grid_kw for each in run.cycles) < 18 + 3


def test_li_answers_a_limit_from_outside_with_the_car_that_has_most_to_give():
    def limit(plant, controller):
        controller.limits = [OutsideLimit(NOON + 900, NOON + HOUR, "grid operator", import_kw=5)]

    def giver(charger_id, soc_percent):
        pack = CarBattery(capacity_kwh=60, soc_percent=soc_percent)
        return car(charger_id, 1, stay_h=8, pack=pack, discharge_allowed=True)

    site = make_site(chargers("A", "B", "C", max_discharge_kw=11), control={"strategy": "li"})
    cars = car("A", 10.9, stay_h=1), giver("B", 55), giver("C", 75)
    run, _ = planned(site, scenario(*cars, seconds=1800), 10, each_cycle=limit)
    cycle = run.at(1200)
    assert cycle.grid_kw <= 5 and cycle.drawn_kw["A"] > 10
    assert cycle.drawn_kw["C"] < -5 and cycle.drawn_kw["B"] == 0


def on_off_site(**tables):
    return make_site(chargers("A", "B", "C", max_a=32), control={"strategy": "jiang"}, **tables)


def powers_kw(run, charger_id):
    """Until the car is full. After that it is offered the charger's minimum, to heat its cabin."""
    cycles = (each for each in run.cycles if each.reasons[charger_id].why != "full")
    return {round(each.set_kw[charger_id], 2) for each in cycles}


def test_jiang_refuses_a_car_that_it_cannot_serve_and_says_so():
    with capture_logs() as logs:
        run, planner = planned(
            on_off_site(), scenario(car("A", 30, stay_h=1), car("B", 5, stay_h=1), seconds=HOUR), 10
        )
    assert run.delivered_kwh == approx({"A": 0, "B": 5}, abs=0.05)
    assert all(30 in each.shortfall_kwh.values() for each in planner.plans)
    assert [each["shortfall_kwh"] for each in logs if each["event"] == "car will be short"] == [30]


def test_jiang_keeps_to_on_and_off_though_there_is_sun_to_spare_and_never_pauses_a_fast_car():
    cars = car("A", 4, stay_h=2), car("B", 20, stay_h=2), car("C", 9, stay_h=1.8, after_s=400)
    sun = {"pv": steps((0, 0), (500, 45), (1000, 3), (4000, 30))}
    run, _ = planned(on_off_site(generators=[pv()]), scenario(*cars, seconds=2 * HOUR, generation_kw=sun), 10)
    assert [powers_kw(run, each) for each in "ABC"] == [{0, 7}, {0, 19.2}, {0, 7}]
    assert len(list(groupby(each.drawn_kw["B"] > 0 for each in run.cycles))) <= 3  # Off, on, and off.
    assert run.delivered_kwh == approx({"A": 4, "B": 20, "C": 9}, abs=0.1)


def test_jiang_holds_the_limit_by_switching_the_slow_car_off_and_trims_none():
    cars = car("A", 6.8, stay_h=1), car("B", 18.5, stay_h=1)
    run, _ = planned(on_off_site(), scenario(*cars, seconds=300, load=[(0, 0), (200, 17)]), 1)
    assert (run.at(190).set_kw["A"], run.at(190).set_kw["B"]) == approx((7, 19.2), abs=0.01)
    assert (run.at(210).set_kw["A"], run.at(210).set_kw["B"]) == approx((0, 19.2), abs=0.01)
    assert run.longest_excess_s < 10
