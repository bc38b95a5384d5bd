"""Circuits, chargers, ramps, and too little power."""

import pytest
from pytest import approx

from controller.planning.solver import solve
from tests.planning.scenarios import battery, car, problem

HUNGRY = {"leaves": 1, "target_kwh": 100, "max_kwh": 100, "max_charge_kw": 100, "circuit": "row"}
ROW = [{"id": "row", "limit_a": 100}]
both_ways = pytest.mark.parametrize("strategy", ["cost", "least-laxity"])


@pytest.mark.parametrize(
    ("wirings", "total_kw"),
    [
        (["L1", "L1"], 23),
        (["L1", "L2", "L3"], 69),
        (["L1-L2-L3"], 69),
        (["L1-L2", "L2-L1"], 23 * 3**0.5),
        # Adding the currents' sizes would allow only 59.8 kW here, and 39.8 kW below.
        (["L1-L2", "L2-L3", "L3-L1"], 69),
        (["L1-L2", "L3-L1"], 46),
    ],
)
def test_a_circuit_gives_all_that_its_phases_can_carry(wirings, total_kw):
    cars = [car(f"car-{n}", wiring=wiring, **HUNGRY) for n, wiring in enumerate(wirings)]
    assert solve(problem([0.1], *cars, circuits=ROW)).grid_kw[0] == approx(total_kw)


@pytest.mark.parametrize("other_a", range(5, 100, 10))
def test_the_polygon_loses_under_one_percent_of_a_phases_limit(other_a):
    other = car("other", wiring="L3-L1", **HUNGRY | {"max_charge_kw": other_a * 0.23 * 3**0.5})
    filler = car("filler", wiring="L1-L2", shortfall_per_kwh=1, **HUNGRY)
    filler_a = solve(problem([0.1], other, filler, circuits=ROW)).power_kw["filler"][0] / 0.23 / 3**0.5
    assert 99.1 < (other_a**2 + other_a * filler_a + filler_a**2) ** 0.5 <= 100.0001


@both_ways
def test_nested_circuits_and_limits_that_vary_are_kept(strategy):
    circuits = [{"id": "main", "limit_a": [100, 10]}, {"id": "row", "parent": "main", "limit_a": 50}]
    plan = solve(problem([0.1, 0.1], car(wiring="L2", **HUNGRY | {"leaves": 2}), circuits=circuits), strategy)
    assert plan.power_kw["car"] == approx((11.5, 2.3))


def test_a_battery_relieves_its_circuit_but_a_car_is_not_counted_on_to():
    full = {"energy_kwh": 10, "target_kwh": 0, "max_discharge_kw": 10, "circuit": "row"}
    beside_battery = problem([0.1], car(**HUNGRY), circuits=ROW, batteries=[battery(**full)])
    beside_car = problem([0.1], car(**HUNGRY), car("giver", leaves=1, **full), circuits=ROW)
    assert [solve(each).power_kw["car"][0] for each in (beside_battery, beside_car)] == approx([79, 69])


@both_ways
def test_the_import_limit_holds_at_every_moment_and_not_only_on_average(strategy):
    plan = solve(problem([0.1], car(leaves=0.5), import_limit_kw=6), strategy)
    assert (plan.power_kw["car"], plan.shortfall_kwh["car"]) == (approx((3,)), approx(7))


@both_ways
@pytest.mark.parametrize(
    ("charger", "limit_kw", "power_kw"),
    [
        ({}, 3.3, 3.3),
        ({"min_charge_kw": 4}, 3.3, 0),
        ({"min_charge_kw": 4, "step_kw": 1}, 6.9, 6),
        ({"min_charge_kw": 1.4, "step_kw": 2}, 9.9, 9.4),
        ({"min_charge_kw": 1.4, "step_kw": 2}, 10, 10),
        ({"min_charge_kw": 10}, 9.9, 0),
    ],
)
def test_the_first_slot_is_a_power_that_the_charger_accepts(strategy, charger, limit_kw, power_kw):
    plan = solve(problem([0.1], car(leaves=1, **charger), import_limit_kw=limit_kw), strategy)
    assert plan.power_kw["car"] == approx((power_kw,))


def test_a_last_fraction_is_rounded_up_to_the_minimum():
    assert solve(problem([0.1], car(leaves=1, target_kwh=1, min_charge_kw=4))).power_kw["car"] == approx((4,))


@pytest.mark.parametrize(("now_kw", "power_kw"), [(0, (0, 10, 4, 10)), (7, (4, 10, 4, 6))])
def test_an_uninterruptible_car_runs_through_a_dear_slot_at_its_minimum(now_kw, power_kw):
    fussy = car(target_kwh=24, min_charge_kw=4, uninterruptible=True, power_now_kw=now_kw)
    assert solve(problem([0.5, 0.1, 0.9, 0.2], fussy)).power_kw["car"] == approx(power_kw)


def test_a_battery_ramps_from_where_it_is():
    slow = battery(max_kwh=100, ramp_kw_per_minute=0.05, power_now_kw=1, value_per_kwh=1)
    plan = solve(problem([0.1] * 4, batteries=[slow]))
    assert (plan.power_kw["battery"], plan.ramp_excess_kw) == (approx((4, 7, 10, 10)), 0)


def test_the_grid_ramp_is_kept_with_the_battery_and_reported_where_it_cannot_be():
    jump = {"load_kw": [0, 20], "grid_ramp_kw_per_minute": 0.1, "grid_now_kw": 0}
    assert solve(problem([0.1, 0.1], **jump)).ramp_excess_kw == approx(14)
    plan = solve(problem([0.1, 0.1], batteries=[battery(energy_kwh=4)], **jump))
    assert plan.ramp_excess_kw == 0
    assert plan.grid_kw[1] - plan.grid_kw[0] <= 6.0001


@both_ways
def test_other_load_above_the_limit_is_relieved_as_far_as_can_be_and_no_car_adds_to_it(strategy):
    full = battery(energy_kwh=10, target_kwh=10, max_discharge_kw=4)
    plan = solve(problem([0.1], car(leaves=1), load_kw=[20], import_limit_kw=10, batteries=[full]), strategy)
    assert (plan.power_kw, plan.overload_kw) == ({"battery": approx((-4,)), "car": (0,)}, approx(6))


def test_a_shortage_takes_the_same_share_of_each_cars_need():
    cars = [car(f"car-{need}", target_kwh=need) for need in (7, 11, 22)]
    plan = solve(problem([0.4, 0.1, 0.2, 0.3], *cars, import_limit_kw=6.3))
    assert list(plan.shortfall_kwh.values()) == approx([0.37 * need for need in (7, 11, 22)], abs=1e-3)


def test_a_car_that_nothing_can_help_does_not_make_the_rest_share_unfairly():
    cut_off = car("cut-off", circuit="dead")
    site = {"import_limit_kw": 3, "circuits": [{"id": "dead", "limit_a": 0}]}
    plan = solve(problem([0.1] * 4, cut_off, car("a"), car("b"), **site))
    assert plan.shortfall_kwh == approx({"cut-off": 10, "a": 4, "b": 4})


def test_cars_come_before_the_battery_and_the_battery_before_cost():
    held = battery(energy_kwh=6, target_kwh=10)
    plan = solve(problem([50, 90], car(leaves=1), import_limit_kw=[4, 7], batteries=[held]))
    assert plan.shortfall_kwh == approx({"car": 0, "battery": 3})


def test_a_priced_shortfall_is_weighed_against_cost_and_is_not_part_of_it():
    cars = car("easy", leaves=2, target_kwh=20), car("keen", leaves=2, target_kwh=20, shortfall_per_kwh=1)
    plan = solve(problem([0.1, 0.5], *cars, shortfall_per_kwh=0.3))
    assert (plan.shortfall_kwh, plan.cost) == (approx({"easy": 10, "keen": 0}), approx(7))


def test_a_target_above_the_maximum_is_reported_as_short():
    assert solve(problem([0.1] * 4, car(target_kwh=30, max_kwh=25))).shortfall_kwh == approx({"car": 5})
