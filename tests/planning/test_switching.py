"""Stops, starts and transfers between stores happen only for a saving that is worth it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from controller.planning.solver import solve
from tests.benchmarks.textbook import run, textbook_model
from tests.planning.scenarios import battery, car, problem


def quarters(buy, **fields):
    fields = {"min_charge_kw": 4, "start_cost": 0.05, "target_kwh": 10} | fields
    return solve(problem(buy, car(leaves=len(buy) / 4, **fields), slot_minutes=15))


@pytest.mark.parametrize(
    ("dear", "slots", "power_kw"),
    [(0.24, 1, 4), (0.26, 1, 0), (0.22, 2, 4), (0.22, 4, 0)],
    ids=["saves 4 ct", "saves 6 ct", "saves 4 ct in two slots", "saves 8 ct in four slots"],
)
def test_a_pause_must_save_the_cost_of_a_start_over_its_whole_length(dear, slots, power_kw):
    plan = quarters([dear] * slots + [0.2] * 8, power_now_kw=10)
    assert plan.power_kw["car"][0] == approx(power_kw)


def test_a_car_that_starts_is_kept_going_in_the_next_slot_and_the_cost_is_only_money():
    plan = quarters([0.2, 0.201] * 8)
    assert plan.power_kw["car"][:2] == approx((10, 4))
    assert plan.cost == approx(9 * 0.2 + 0.201)


@pytest.mark.parametrize(("price_now", "power_kw"), [(0.199, 0), (0.17, 10)])
def test_a_car_is_started_for_one_slot_only_if_that_saves_the_cost_of_a_start(price_now, power_kw):
    assert quarters([price_now] + [0.5] * 4 + [0.2] * 8).power_kw["car"][0] == approx(power_kw)


def test_the_cost_of_a_start_never_puts_charging_off_between_equal_prices():
    assert quarters([0.2] * 12).power_kw["car"][:4] == approx((10,) * 4)
    assert quarters([0.2, 0.5] * 12).power_kw["car"][:4] == approx((10, 0, 10, 0))


def test_a_car_that_is_charging_for_a_milestone_alone_is_not_paused_lightly():
    milestone = {"by": "2026-06-09T08:00Z", "energy_kwh": 10, "shortfall_per_kwh": 1}
    plan = quarters([0.201] + [0.2] * 7, target_kwh=0, milestones=[milestone], power_now_kw=10)
    assert plan.power_kw["car"][0] == approx(4)


def full_of_ties(seed):
    """Lossless stores, of which one has energy to spare and one lacks it, at two prices or one."""
    rng = np.random.default_rng(seed)
    giver = {"energy_kwh": rng.uniform(4, 10), "max_discharge_kw": 10}
    taker = battery("taker", target_kwh=rng.uniform(2, 10))
    return problem(
        np.repeat(rng.choice([0.2, 0.3], 2), 4).tolist(),
        *([car("giver", leaves=8, target_kwh=0, **giver)] if seed % 2 else []),
        batteries=[taker] if seed % 2 else [taker, battery("giver", **giver)],
        load_kw=[float(rng.uniform(2, 8))] * 8,
        export_limit_kw=0,
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_battery_charges_from_another_store_only_for_a_gain(seed):
    case = full_of_ties(seed)
    plan, apart = solve(case), textbook_model(case)
    apart.no_transfer = pyo.Constraint(range(8), rule=lambda m, t: m.charging[0, t] == m.charging[1, t])
    taker_kw, giver_kw = np.array(plan.power_kw["taker"]), np.array(plan.power_kw["giver"])
    crosses = (taker_kw > 1e-6) & (giver_kw < -1e-6) | (taker_kw < -1e-6) & (giver_kw > 1e-6) & (
        seed % 2 == 0
    )
    assert not crosses.any() or plan.cost < run(apart, gap=1e-7).cost - 1e-4


@pytest.mark.parametrize(("transfer_per_kwh", "given_kw"), [(0, 10), (1, 0)])
def test_a_price_on_transfers_stops_two_batteries_from_burning_energy(transfer_per_kwh, given_kw):
    lossy = {"max_kwh": 20, "charge_efficiency": 0.9, "discharge_efficiency": 0.9, "max_charge_kw": 20}
    pair = [battery("full", energy_kwh=20, **lossy), battery("empty", **lossy)]
    plan = solve(problem([-1, -1], batteries=pair, export_limit_kw=0, transfer_per_kwh=transfer_per_kwh))
    assert -min(plan.power_kw["full"]) == approx(given_kw)
