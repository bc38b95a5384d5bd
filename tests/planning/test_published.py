"""What holds for all five published strategies, whatever the problem."""

import math

import numpy as np
import pytest
from pytest import approx

from controller.inputs.errors import InputError
from controller.inputs.schema import validate
from controller.planning.plan import Status
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.solver import solve
from controller.planning.strategies import PUBLISHED
from controller.planning.strategies.shared.nearest import nearest_safe
from controller.site.model import Control
from tests.planning.scenarios import car, car_park, problem, tangled_problem

each_strategy = pytest.mark.parametrize("strategy", PUBLISHED)


@each_strategy
def test_every_plan_of_an_awkward_problem_passes_the_check(strategy):
    for seed in range(20):
        assert solve(tangled_problem(seed), strategy).strategy == strategy


@each_strategy
def test_cars_get_their_energy_within_circuits_and_cost_is_no_dearer(strategy):
    park = car_park(8, 24, 60, seed=1, circuits=True)
    plan = solve(park, strategy)
    assert max(plan.shortfall_kwh.values()) == approx(0, abs=1e-3)
    assert solve(park).cost <= plan.cost + 0.01


@each_strategy
def test_an_empty_site_has_a_plan(strategy):
    assert solve(problem([0.1, 0.2], load_kw=[3, 4]), strategy).grid_kw == approx((3, 4))


@each_strategy
def test_with_no_time_there_is_still_a_plan_that_says_so(strategy):
    plan = solve(problem([0.2, 0.1], car(leaves=2)), strategy, time_limit_s=0)
    assert (plan.status, plan.shortfall_kwh) == (Status.TIME_LIMIT, {"car": 0})


def test_a_safe_reference_schedule_is_kept_though_it_costs_more():
    arrays = ProblemArrays(problem([0.3, 0.1], car(leaves=2)))
    assert nearest_safe(arrays, np.array([7.0, 3.0]), math.inf).power_kw.tolist() == [[7, 3]]


def test_only_what_exceeds_a_limit_is_moved_and_to_the_cheapest_place():
    arrays = ProblemArrays(
        problem([0.3, 0.2, 0.1], car("a", leaves=1, target_kwh=6), car("b", leaves=3), import_limit_kw=12)
    )
    schedule = nearest_safe(arrays, np.array([6.0, 10, 0, 0]), math.inf)
    assert schedule.power_kw == approx(np.array([[6, 0, 0], [6, 0, 4]]))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"li": {}}, 'is for strategy = "li"'),
        ({"strategy": "li", "li": {"pv_sold_percent": 101}}, "li.pv_sold_percent"),
        ({"strategy": "li", "li": {"pv_sold_pecrent": 1}}, 'did you mean "pv_sold_percent"'),
        ({"strategy": "jiang", "jiang": {"slow_kw": 22}}, r"fast_kw \(19.2\) is below slow_kw"),
        (
            {
                "strategy": "li",
                "li": {
                    "requests": [{"start": "2026-06-09T10:00Z", "end": "2026-06-09T09:00Z", "export_kw": 5}]
                },
            },
            "is not after start",
        ),
    ],
)
def test_a_setting_that_is_wrong_or_would_be_ignored_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        validate(Control, table, "site.toml")
