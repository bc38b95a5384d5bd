"""The battery's threshold at the end of the working day, for `yao` and `ma`. Problems start at 06:00 UTC."""

import math
from datetime import timedelta, timezone

import numpy as np
import pytest
from pytest import approx

from controller.planning.problem_arrays import ProblemArrays
from controller.planning.solver import solve
from controller.planning.strategies.yao.strategy import Yao
from tests.planning.scenarios import START, at, battery, car, problem

both = pytest.mark.parametrize("strategy", ["yao", "ma"])
FALLING = [0.4, 0.3, 0.2, 0.25]


def energies_kwh(strategy, *cars, store=None, **fields):
    """After each of four hours, for a full battery that a load of 10 kW would empty."""
    store = store or battery(energy_kwh=10)
    plan = solve(problem(FALLING, *cars, batteries=[store], load_kw=[10] * 4, **fields), strategy)
    return store["energy_kwh"] + np.cumsum(plan.power_kw["battery"])


@both
def test_the_threshold_is_due_at_six_and_not_at_the_end_of_the_horizon(strategy):
    found = energies_kwh(strategy, start=at(-2))
    assert found[1] >= 8 - 1e-6 and found[-1] == approx(0, abs=1e-6)


@both
def test_the_hour_is_on_the_clock_of_the_problem(strategy):
    assert energies_kwh(strategy, start=START.astimezone(timezone(timedelta(hours=-2))))[1] >= 8 - 1e-6


@both
@pytest.mark.parametrize("percent", [0, 50])
def test_the_hour_and_the_share_can_be_set(strategy, percent):
    settings = {strategy: {"day_end_hour": 10, "battery_target_percent": percent}}
    assert energies_kwh(strategy, settings=settings)[-1] == approx(percent / 10, abs=1e-6)


@both
def test_a_horizon_that_ends_too_soon_keeps_the_threshold_within_reach(strategy):
    slow = battery(energy_kwh=10, max_charge_kw=1)
    assert energies_kwh(strategy, store=slow, start=at(-7))[-1] == approx(8 - 3, abs=1e-6)


@both
def test_a_car_comes_before_the_threshold(strategy):
    found = energies_kwh(strategy, car(arrives=-2, leaves=0, target_kwh=6), start=at(-2), import_limit_kw=10)
    assert found[1] == approx(4, abs=1e-4)


@both
def test_a_battery_with_a_target_of_its_own_keeps_that_instead(strategy):
    found = energies_kwh(strategy, store=battery(energy_kwh=1, target_kwh=1), start=at(-1))
    assert found[0] < 8 and found[-1] == approx(1, abs=1e-6)


def test_the_threshold_holds_inside_a_block_of_hours():
    prices = np.linspace(0.4, 0.1, 24).tolist()
    day = problem(prices, batteries=[battery(energy_kwh=10)], start=at(-14))
    power_kw = Yao(unmerged_cells=-1)(ProblemArrays(day), math.inf).power_kw[0]
    assert 10 + power_kw[:14].sum() >= 8 - 1e-6
