import itertools
import math

import numpy as np
import pytest
from pytest import approx

from controller.planning.problem_arrays import ProblemArrays
from controller.planning.replay import Replay
from controller.planning.solver import solve
from controller.planning.strategies.jiang.battery_rule import battery_rule
from controller.planning.strategies.jiang.modes import Mode
from controller.planning.strategies.jiang.on_off import OnOff
from controller.planning.strategies.jiang.on_off_exact import exact_on_off
from controller.planning.strategies.jiang.strategy import Jiang
from controller.planning.strategies.jiang.wolves import encircle, hunt
from tests.planning.scenarios import battery, car, problem


def fast_car(name="car", **fields):
    return car(name, **{"max_charge_kw": 22, "max_kwh": 100} | fields)


def rule(buy, grid_kw, store=None, **fields):
    arrays = ProblemArrays(
        problem(buy, batteries=[store or battery()], sell_per_kwh=[each / 5 for each in buy], **fields)
    )
    return battery_rule(arrays, arrays.problem.batteries[0], np.array(grid_kw, dtype=float), math.inf)


@pytest.mark.parametrize(
    ("fields", "mode", "power_kw"),
    [
        ({"target_kwh": 14}, Mode.SLOW, 7),
        ({"target_kwh": 14.1}, Mode.FAST, 19.2),
        ({"target_kwh": 38.5}, Mode.REFUSED, 0),
        ({"target_kwh": 38.5, "power_now_kw": 7}, Mode.FAST, 19.2),
        ({"target_kwh": 5, "power_now_kw": 19.2}, Mode.FAST, 19.2),
        ({"target_kwh": 5, "min_charge_kw": 4.14, "step_kw": 0.69}, Mode.SLOW, 6.9),
        ({"target_kwh": 20, "max_charge_kw": 11}, Mode.FAST, 11),
        ({"target_kwh": 5, "max_charge_kw": 3.7}, Mode.SLOW, 3.7),
    ],
)
def test_a_cars_need_decides_its_mode_and_power(fields, mode, power_kw):
    cars = OnOff(ProblemArrays(problem([0.1] * 2, fast_car(leaves=2, **fields))))
    assert (cars.mode[0], cars.power_kw[0]) == (mode, approx(power_kw))


def test_a_slow_car_pauses_a_fast_one_does_not_and_a_refused_one_gets_nothing():
    cars = fast_car("slow", target_kwh=10), fast_car("fast", target_kwh=38.4), fast_car("no", target_kwh=80)
    plan = solve(problem([0.1, 0.9, 0.2, 0.3], *cars), "jiang")
    assert plan.power_kw == {"slow": (7, 0, 3, 0), "fast": approx((0, 0, 19.2, 19.2)), "no": (0, 0, 0, 0)}
    assert plan.shortfall_kwh["no"] == 80


def test_the_modes_can_be_set():
    plan = solve(problem([0.2, 0.1], fast_car(leaves=2), settings={"jiang": {"slow_kw": 10}}), "jiang")
    assert plan.power_kw["car"] == (0, 10)


def test_a_fast_car_that_has_begun_goes_on():
    plan = solve(problem([0.9, 0.1], fast_car(leaves=2, power_now_kw=19.2)), "jiang")
    assert plan.power_kw["car"] == approx((10, 0))


def test_mutation_makes_every_wolf_valid_and_changes_no_more_than_it_must():
    rng = np.random.default_rng(0)
    arrays = ProblemArrays(
        problem([0.1] * 8, fast_car("a", leaves=8, target_kwh=20), fast_car("b", arrives=0.5, leaves=6.2))
    )
    cars, bits = OnOff(arrays), rng.random((200, len(arrays.slot))) < rng.random((200, 1))
    mutated = cars.mutate(bits, rng)
    assert np.array([arrays.per_store(each * arrays.hours) for each in cars.cell_kw(mutated)]) == approx(
        np.tile([20, 10], (200, 1))
    )
    assert ((mutated != bits)[:, :8].sum(axis=1) == abs(bits[:, :8].sum(axis=1) - 3)).all()


def test_at_the_end_of_a_hunt_a_wolf_follows_the_leaders_by_the_sigmoid():
    leaders = np.array([[1, 1, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]], dtype=bool)
    moved = encircle(leaders, np.zeros((20_000, 4), dtype=bool), 0, np.random.default_rng(0))
    assert moved.mean(axis=0) == approx([0.993, 0.841, 0.159, 0.007], abs=0.01)


def test_the_plain_pack_finds_a_hidden_pattern():
    pattern = np.arange(40) % 3 == 0
    catch = hunt(lambda bits: (bits != pattern).sum(axis=1) * 1.0, 40, np.random.default_rng(0), math.inf)
    assert (catch.bits == pattern).all()


def test_the_same_seed_gives_the_same_plan_and_another_seed_another():
    arrays = ProblemArrays(problem([0.1] * 12, *(fast_car(f"car-{n}", leaves=12) for n in range(3))))
    first, again, other = (Jiang(seed)(arrays, math.inf).power_kw for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize("seed", range(4))
def test_the_exact_model_and_the_wolves_agree_with_trying_everything(seed):
    rng = np.random.default_rng(seed)
    cars = fast_car("a", target_kwh=rng.uniform(8, 20)), fast_car("b"), fast_car("c", target_kwh=30)
    park = problem(
        rng.uniform(0.1, 1, 4).tolist(),
        *cars,
        import_limit_kw=27,
        generation_kw=rng.uniform(0, 12, 4).tolist(),
    )
    arrays = ProblemArrays(park)
    everything = np.array(list(itertools.product([False, True], repeat=12)))
    least = OnOff(arrays).costs(everything, -np.array(park.generation_kw)).min()
    assert Replay(park, exact_on_off(arrays, math.inf).power_kw, None).costs().total == approx(
        least, rel=2e-3
    )
    assert solve(park, "jiang").cost == approx(least)


def test_the_exact_model_says_when_on_and_off_cannot_fit():
    with pytest.raises(ValueError, match="no schedule"):
        exact_on_off(ProblemArrays(problem([0.1] * 4, fast_car(), import_limit_kw=6)), math.inf)


def test_the_battery_buys_in_the_cheapest_hour_only_what_the_dear_ones_need():
    assert rule([0.4, 0.3, 1.2, 1.0], [0, 0, 4, 3]) == approx([0, 7, -4, -3])


def test_the_dearest_hour_is_served_first_and_the_limit_is_kept():
    assert rule([0.3, 1.0, 1.2], [4, 5, 5], import_limit_kw=10) == approx([6, -1, -5])


def test_surplus_is_sold_when_dear_and_stored_when_cheap():
    assert rule([1.2, 0.75, 0.75], [-8, -8, 6]) == approx([0, 6, -6])


def test_surplus_that_cannot_be_sold_is_stored():
    assert rule([0.5, 0.5], [-8, -8], export_limit_kw=5) == approx([3, 3])


def test_the_battery_rests_where_losses_eat_the_difference():
    assert rule([1.0, 1.1], [0, 5], battery(charge_efficiency=0.9)) == approx([0, 0])


def test_a_car_that_was_admitted_and_then_held_back_is_not_refused():
    plan = solve(problem([0.1], fast_car(arrives=-3, leaves=1, target_kwh=25)), "jiang")
    assert (plan.power_kw["car"], plan.shortfall_kwh["car"]) == (approx((19.2,)), approx(5.8))


def test_a_circuit_that_the_wolves_do_not_know_switches_a_car_off_and_trims_none():
    cars = [fast_car(name, leaves=3, target_kwh=7, circuit="row") for name in "ab"]
    plan = solve(problem([0.1, 0.2, 0.3], *cars, circuits=[{"id": "row", "limit_a": 16}]), "jiang")
    assert sorted(each[0] for each in plan.power_kw.values()) == approx([0, 7])
    assert max(plan.shortfall_kwh.values()) == 0
