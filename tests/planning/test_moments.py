"""Cars that come and go inside a slot, or a hair from its edge."""

from datetime import timedelta

import numpy as np
import pytest
from pytest import approx

from controller.planning.problem import Problem
from controller.planning.solver import solve
from tests.planning.scenarios import START, battery, car, problem, tangled_problem


@pytest.mark.parametrize("elapsed_s", [0.1234567, 412.3456786, 3500.0000006, 3599.4999996])
def test_a_car_that_arrives_now_is_there_for_the_whole_first_slot(elapsed_s):
    """Its arrival is rounded to a microsecond, and so may seem to be a hair later than now."""
    arrival = START + timedelta(seconds=elapsed_s)
    plan = solve(
        problem(
            [0.3, 0.3],
            car(leaves=2, arrival=arrival, target_kwh=20),
            batteries=[battery(energy_kwh=10)],
            elapsed_s=elapsed_s,
            import_limit_kw=[0, 100],
            export_limit_kw=0,
        )
    )
    assert plan.power_kw["car"][0] == approx(10)


@pytest.mark.parametrize("seed", range(40))
def test_whenever_cars_come_and_go_the_check_accepts_the_plan(seed):
    rng, data = np.random.default_rng([seed, 3]), tangled_problem(seed).model_dump()
    slot_s = 60 * data["slot_minutes"]
    data["elapsed_s"] = slot_s * rng.choice([0, rng.random(), 1 - 1e-4 * rng.random()])
    edges_s = np.maximum(slot_s * np.arange(len(data["load_kw"]) + 1), data["elapsed_s"])
    for each in data["vehicles"]:
        off_s = rng.choice([0, 1e-6, 9e-4, 1e-3, 2e-3, 1, slot_s * rng.random()], 2) * rng.choice([-1, 1], 2)
        comes_s, goes_s = np.sort(rng.choice([edges_s[0], *edges_s], 2) + off_s)
        each["arrival"] = data["start"] + timedelta(seconds=comes_s)
        each["departure"] = data["start"] + timedelta(seconds=goes_s + 2e-6)
    for strategy in ("cost", "least-laxity"):
        assert solve(Problem.model_validate(data), strategy).status != "time_limit"
