"""Batteries and cars that start below their minimum energy or above their maximum."""

import pytest
from pytest import approx

from controller.planning.problem import Problem
from controller.planning.solver import solve
from tests.planning.scenarios import at, battery, outside_band, problem, small_problem


@pytest.mark.parametrize("seed", range(24))
def test_a_day_that_starts_outside_a_band_is_solved_to_optimal(seed):
    assert solve(outside_band(seed)).status == "optimal"


def test_a_low_battery_with_three_cheap_slots_left_is_charged_at_full_power():
    buy = [0.15] * 3 + [0.35] * 64 + [0.15] * 29
    low = battery(energy_kwh=2.5, min_kwh=5, max_kwh=40, max_charge_kw=25, max_discharge_kw=25)
    low |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "value_per_kwh": 0.14}
    plan = solve(problem(buy, batteries=[low], slot_minutes=15, load_kw=[10] * 96, export_limit_kw=0))
    assert (plan.status, plan.power_kw["battery"][:3]) == ("optimal", approx((25, 25, 25)))


@pytest.mark.parametrize("seed", range(20))
def test_the_rule_for_small_problems_and_the_one_for_large_give_the_same_cost(seed, monkeypatch):
    data = small_problem(seed).model_dump()
    for n, store in enumerate((*data["batteries"], *data["vehicles"])):
        store |= {"energy_kwh": store["max_kwh"] * (0.1, 1.2)[(n + seed) % 2], "target_kwh": 0}
    tight = solve(Problem.model_validate(data))
    monkeypatch.setattr("controller.planning.model.band.LARGE", 0)
    light = solve(Problem.model_validate(data))
    assert tight.cost == approx(light.cost, abs=0.002 * light.costs.turnover + 1e-5)


def test_a_milestone_brings_a_battery_back_at_a_flat_price_and_is_not_in_the_cost():
    back = {"by": at(1), "energy_kwh": 3, "shortfall_per_kwh": 0.3}
    plan = solve(problem([0.2] * 3, batteries=[battery(energy_kwh=1, min_kwh=3, milestones=[back])]))
    assert (plan.power_kw["battery"], plan.cost) == (approx((2, 0, 0)), approx(0.4))
