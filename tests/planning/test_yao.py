import math

import numpy as np
from pytest import approx

from controller.planning.check import check
from controller.planning.plan import Status
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.replay import Replay
from controller.planning.solver import solve
from controller.planning.strategies.yao.blocks import can_merge
from controller.planning.strategies.yao.strategy import Yao, dearness, priorities
from tests.planning.scenarios import battery, car, car_park, problem, tangled_problem

TWO_WAY = {"max_discharge_kw": 10, "max_kwh": 40}


def test_priorities_follow_room_and_time_left():
    cars = car("empty", leaves=2, **TWO_WAY), car("half", leaves=4, energy_kwh=20, **TWO_WAY)
    to_charge, to_discharge = priorities(ProblemArrays(problem([0.1] * 4, *cars)))
    # Hours of charging over hours left: 4/2 and 4/1 for the first, 2/4 and 2/3 for the second, then alone.
    assert to_charge == approx([1, 1, 1 / 4, 1 / 6, 1, 1])
    assert to_discharge == approx([1 / 4, 1 / 6, 1, 1, 1, 1])


def test_a_full_car_in_its_last_minutes_at_a_flat_price_divides_by_nothing():
    full = problem([0.2], car(leaves=0.01, energy_kwh=40, target_kwh=40, **TWO_WAY))
    assert np.array(priorities(ProblemArrays(full))) == approx(1)
    assert dearness(np.array([0.2]), 0.2, 0.2) == approx([0.5])
    assert solve(full, "yao").power_kw["car"] == (0,)


def test_a_car_charges_beyond_its_target_when_cheap_and_sells_when_dear():
    plan = solve(problem([0.1, 0.1, 0.3], car(leaves=3, **TWO_WAY)), "yao")
    assert plan.power_kw["car"] == approx((10, 10, -10))
    assert plan.status is Status.OPTIMAL


def test_the_score_makes_a_car_cycle_for_no_gain_in_money():
    full = problem([0.2] * 4, car(energy_kwh=10, max_kwh=10, max_discharge_kw=10, wear_per_kwh=0.05))
    assert solve(full, "yao").power_kw["car"] == approx((-10, 10, -10, 10))
    assert solve(full).power_kw["car"] == approx((0, 0, 0, 0))


def test_the_more_urgent_car_gets_the_cheap_hour():
    cars = car("fuller", leaves=2, energy_kwh=20, target_kwh=30), car("emptier", leaves=2)
    plan = solve(problem([0.1, 0.3], *cars, import_limit_kw=10), "yao")
    assert (plan.power_kw["emptier"], plan.power_kw["fuller"]) == (approx((10, 0)), approx((0, 10)))


def test_the_battery_trades_and_ends_at_its_threshold():
    plan = solve(problem([0.3, 0.1], batteries=[battery(energy_kwh=8, target_kwh=8, min_kwh=3)]), "yao")
    assert plan.power_kw["battery"] == approx((-5, 5))


def test_pv_is_not_thrown_away_to_let_the_battery_sell():
    sunny = problem([0.3, 0.1], generation_kw=[10, 0], export_limit_kw=10, batteries=[battery(energy_kwh=10)])
    assert solve(sunny, "yao").curtailed_kw == approx((0, 0))


def test_a_plan_in_blocks_is_safe_in_every_slot():
    merged = [each for each in map(tangled_problem, range(90)) if can_merge(each)]
    assert len(merged) > 15
    for each in (*merged, car_park(12, 96, 15, seed=2, circuits=True)):
        schedule = Yao(exact_cells=0, unmerged_cells=-1)(ProblemArrays(each), math.inf)
        check(Replay(each, schedule.power_kw, schedule.curtailed_kw))


def test_blocks_never_cost_a_car_its_energy():
    tight = problem([0.1] * 12, car(leaves=12, target_kwh=36), generation_kw=[0, 4] * 6, import_limit_kw=1)
    assert Yao(unmerged_cells=-1)(ProblemArrays(tight), math.inf).power_kw.sum() == approx(36)


def test_a_plan_that_is_not_exact_throughout_claims_no_optimum():
    plan = solve(car_park(30, 96, 15, seed=3), "yao")
    assert (plan.status, plan.gap) == (Status.FEASIBLE, None)
    assert max(plan.shortfall_kwh.values()) == approx(0, abs=1e-3)
