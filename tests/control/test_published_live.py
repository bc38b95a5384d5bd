"""The published strategies keep to their papers on the plant, with a moving horizon and dispatch."""

import pytest
from pytest import approx

from controller.planning.strategies import zhang
from controller.store.records import OutsideLimit
from simulators.scenario import Pack
from tests.control.planned import planned
from tests.sites import HOUR, NOON, battery, car, chargers, make_site, scenario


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
        pack = Pack(capacity_kwh=60, soc_percent=soc_percent)
        return car(charger_id, 1, stay_h=8, pack=pack, discharge_allowed=True)

    site = make_site(chargers("A", "B", "C", max_discharge_kw=11), control={"strategy": "li"})
    cars = car("A", 10.9, stay_h=1), giver("B", 55), giver("C", 75)
    run, _ = planned(site, scenario(*cars, seconds=1800), 10, each_cycle=limit)
    cycle = run.at(1200)
    assert cycle.grid_kw <= 5 and cycle.drawn_kw["A"] > 10
    assert cycle.drawn_kw["C"] < -5 and cycle.drawn_kw["B"] == 0
