"""Plans keep to the imbalance limit, priorities, the batteries' rules and shared limits."""

import random

import numpy as np
import pytest
from pytest import approx

from controller.planning.check import violations
from controller.planning.replay import Replay
from controller.planning.solver import solve
from controller.site.strategy_settings import STRATEGIES
from tests.planning.scenarios import battery, car, problem

HUNGRY = {"leaves": 1, "target_kwh": 100, "max_kwh": 100, "max_charge_kw": 7.36}
STORE = {"energy_kwh": 50, "min_kwh": 0, "max_kwh": 100, "target_kwh": 0, "max_charge_kw": 10}
STORE |= {"max_discharge_kw": 10, "charge_efficiency": 1, "discharge_efficiency": 1, "wear_per_kwh": 0}
RULES = ("charge_from_grid", "discharge_to_grid", "discharge_to_cars")
both_ways = pytest.mark.parametrize("strategy", ["cost", "least-laxity"])


def with_battery(buy, *cars, store, **more):
    return problem(buy, *cars, batteries=[battery("b", **STORE | store)], **more)


@both_ways
def test_a_single_phase_car_gets_what_uneven_load_leaves(strategy):
    given = problem([0.1], car(wiring="L1", **HUNGRY), imbalance_a=20, uneven_load_a=[5, 0, 0])
    assert solve(given, strategy).power_kw["car"] == approx([15 * 0.23])


def test_cars_on_all_three_phases_balance_each_other():
    cars = [car(line, wiring=line, **HUNGRY) for line in ("L1", "L2", "L3")]
    assert solve(problem([0.1], *cars, imbalance_a=20)).grid_kw == approx([3 * 7.36])


@both_ways
def test_the_higher_priority_is_served_in_full_first(strategy):
    cars = [car(f"p{n}", priority=n, **HUNGRY | {"target_kwh": 6}) for n in range(3)]
    plan = solve(problem([0.1], *cars, import_limit_kw=8), strategy)
    assert [plan.power_kw[f"p{n}"][0] for n in range(3)] == approx([0, 2, 6], abs=1e-4)


@pytest.mark.parametrize(
    ("rule", "power_kw"),
    [("charge_from_grid", [2, -10]), ("discharge_to_grid", [10, -8]), ("discharge_to_cars", [10, -3])],
)
def test_each_rule_of_a_battery_bounds_its_plan(rule, power_kw):
    needy = car(**HUNGRY | {"leaves": 2, "arrives": 1, "target_kwh": 5})
    series = {"sell_per_kwh": [0.05, 0.4], "generation_kw": [3, 0], "load_kw": [1, 3]}
    given = with_battery([0.1, 0.5], needy, store={rule: False, "value_per_kwh": 0.2}, **series)
    assert solve(given).power_kw["b"] == approx(power_kw)
    assert any(violations(Replay(given, np.array([[10.0, -10.0], [0.0, 5.0]]), None)))


def test_pv_beyond_a_hybrid_inverter_charges_the_battery_and_the_rest_is_curtailed():
    limit = {"limit_kw": 8, "generation_kw": [20, 5], "stores": ["b"]}
    series = {"sell_per_kwh": [0.3, 0.3], "generation_kw": [20, 5], "load_kw": [9, 0]}
    store = {"value_per_kwh": 0.1, "charge_from_grid": False}
    plan = solve(with_battery([0.4, 0.4], store=store, shared_limits=[limit], **series))
    assert (plan.power_kw["b"], plan.curtailed_kw) == (approx((10, -3)), approx((2, 0)))


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("seed", range(3))
def test_every_strategy_gives_a_safe_plan(seed, strategy):
    rng, wirings = random.Random(seed), ["L1", "L2", "L1-L2", "L1-L2-L3"]
    cars = [
        car(f"c{n}", wiring=rng.choice(wirings), priority=rng.randrange(2), **HUNGRY | stay)
        for n in range(4)
        for stay in [{"leaves": rng.uniform(1, 4), "target_kwh": rng.uniform(2, 15), "min_charge_kw": 1.4}]
    ]
    buy, pv_kw = [rng.uniform(-0.05, 0.4) for _ in range(4)], [rng.uniform(0, 20) for _ in range(4)]
    given = with_battery(
        buy,
        *cars,
        store={"target_kwh": 55, "wiring": rng.choice(wirings)}
        | {rule: rng.random() < 0.4 for rule in RULES},
        generation_kw=pv_kw,
        load_kw=[rng.uniform(0, 16) for _ in buy],
        import_limit_kw=rng.uniform(5, 20),
        imbalance_a=20,
        uneven_load_a=[rng.uniform(0, 25), 0, 0],
        shared_limits=[{"limit_kw": 8, "generation_kw": pv_kw, "stores": ["b"]}],
    )
    plan = solve(given, strategy)
    powers_kw = np.array([plan.power_kw[each.id] for each in given.stores])
    assert not list(violations(Replay(given, powers_kw, np.array(plan.curtailed_kw))))
