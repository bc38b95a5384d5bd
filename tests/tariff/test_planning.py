"""Each kind of demand charge, from the site file through the planner to the bill, against a plain MILP."""

import itertools
from datetime import datetime

import numpy as np
import pyomo.environ as pyo
import pytest

from controller.planning.problem import Problem
from controller.planning.solver import solve
from controller.site.strategy_settings import STRATEGIES
from controller.tariff.bill import make_bill
from controller.tariff.grid_energy import GridEnergy
from controller.tariff.planned import charge_periods
from tests.benchmarks.textbook import run, textbook_model
from tests.planning import scenarios
from tests.sites import HOUR, make_site

START = datetime.fromisoformat("2026-06-09T21:00+05:30")
"""In India an hour of the clock is not an hour of UTC. The six hours cross midnight."""
SLOTS = 24
LATE = [{"from": "22:00", "to": "01:00"}]
STEPS = [{"from_kw": kw, "amount": amount} for kw, amount in ((0, 5), (10, 9), (14, 12), (17, 14), (25, 40))]
KINDS = {
    "stacked": [{"per_kw": 0.4}, {"name": "late", "per_kw": 0.9, "hours": LATE}],
    "half-hours": [{"per_kw": 1, "window_minutes": 30}],
    "hours": [{"per_kw": 1, "window_minutes": 60}],
    "year": [{"per_kw": 3, "period": "year"}],
    "highest days": [{"per_kw": 2, "highest_days": 3}],
    "steps": [{"steps": STEPS}],
    "steps of the highest days": [{"steps": STEPS, "highest_days": 3, "window_minutes": 60}],
    "booked": [{"per_kw": 1, "booked_kw": 15, "excess_per_kw": 2}],
    "kVA": [
        {"per_kw": 0.02, "booked_kw": 15, "excess_per_kw": 0.05, "power_factor": 0.9, "prices_per": "day"}
    ],
    "ratchet": [{"per_kw": 1, "ratchet": {"percent": 80}}],
    "minimum": [{"per_kw": 1, "minimum_kw": 16}],
    "rising tiers": [{"per_kw": 0.1, "tiers": [{"from_kw": 16, "per_kw": 2}]}],
    "falling tiers": [{"per_kw": 1.5, "tiers": [{"from_kw": 15, "per_kw": 0.05}]}],
}
EARLIER_KW = {-30: 19, -5: 11, -3: 8, -2: 6}
"""By days before the start: an hour at this power."""


def earlier():
    starts = [START.timestamp() + 24 * HOUR * day + 900 * n for day in EARLIER_KW for n in range(4)]
    imported_kwh = np.repeat(list(EARLIER_KW.values()), 4) / 4
    return GridEnergy(np.array([*starts, START.timestamp()]), imported_kwh, 0 * imported_kwh)


def problem_for(site, seed):
    rng, start = np.random.default_rng(seed), START.timestamp()

    def car(number):
        first = int(rng.integers(0, 8))
        last = int(rng.integers(first + 12, SLOTS + 1))
        arrival, departure = (
            datetime.fromtimestamp(start + 900 * each, START.tzinfo) for each in (first, last)
        )
        sizes = {"energy_kwh": 0, "target_kwh": rng.uniform(12, 28), "max_kwh": 40, "max_charge_kw": 11}
        return {"id": f"car {number}", "arrival": arrival, "departure": departure, **sizes}

    store = {"energy_kwh": 4, "target_kwh": 4, "max_kwh": 8, "max_charge_kw": 5, "max_discharge_kw": 5}
    return Problem(
        start=START,
        slot_minutes=15,
        buy_per_kwh=rng.uniform(0.05, 0.6, SLOTS).tolist(),
        sell_per_kwh=[0.02] * SLOTS,
        generation_kw=[0] * SLOTS,
        load_kw=rng.uniform(1, 7, SLOTS).tolist(),
        import_limit_kw=40,
        export_limit_kw=40,
        batteries=[{"id": "battery", "charge_efficiency": 0.9, **store}],
        vehicles=[car(number) for number in range(3)],
        demand_charges=[each.planned for each in charge_periods(site, earlier(), start, start + 900 * SLOTS)],
    )


def plain_optimum(problem, charges):
    """The whole month's demand charges and the horizon's energy, written from the site file's keys."""
    m = textbook_model(problem)
    m.free, m.chosen = pyo.VarList(bounds=(0, 1000)), pyo.VarList(within=pyo.Binary)
    add = m.rules.add
    for charge in charges:
        size, count = charge.get("window_minutes", 15) // 15, charge.get("highest_days", 1)
        is_yearly, is_late = charge.get("period") == "year", "hours" in charge
        days = [m.free.add(), m.free.add()]
        for first in range(4, 16, size) if is_late else range(0, SLOTS, size):
            add(days[first >= 12] >= sum(m.bought[t] for t in range(first, first + size)) / size)
        days += [kw for day, kw in EARLIER_KW.items() if (day > -9 or is_yearly) and not is_late]
        demand = m.free.add()
        # The mean of the highest days is at least the mean of any choice of that many.
        for some in itertools.combinations(days, count):
            add(demand * charge.get("power_factor", 1) >= sum(some) / count)
        add(demand >= max(charge.get("minimum_kw", 0), 0.8 * 19 * ("ratchet" in charge)))
        cost = m.free.add()
        if "steps" in charge:
            for step in charge["steps"]:
                reached = m.chosen.add()
                add(demand <= step["from_kw"] - 1e-3 + 100 * reached)
                add(cost >= step["amount"] * reached)
        elif "booked_kw" in charge:
            excess = m.free.add()
            add(excess >= demand - charge["booked_kw"])
            amount = charge["per_kw"] * charge["booked_kw"] + charge["excess_per_kw"] * excess
            add(cost >= amount * (30 if "prices_per" in charge else 1))
        elif "tiers" in charge:
            (tier,), above = charge["tiers"], m.chosen.add()
            upper = charge["per_kw"] * tier["from_kw"] + tier["per_kw"] * (demand - tier["from_kw"])
            add(demand <= tier["from_kw"] + 100 * above)
            add(demand >= tier["from_kw"] * above)
            add(cost >= charge["per_kw"] * demand - 500 * above)
            add(cost >= upper - 500 * (1 - above))
        else:
            add(cost >= charge["per_kw"] * (demand - 19 * is_yearly))
        m.cost.expr += cost
    return run(m, gap=1e-5).cost


def june_cost(site, problem, grid_kw):
    before, now = earlier().during(-np.inf, START.timestamp() - 9 * 24 * HOUR), START.timestamp()
    june = earlier().during(before.edges[-1], now)
    energy = GridEnergy(
        np.append(june.starts, now + 900 * np.arange(SLOTS + 1)),
        np.append(june.imported_kwh, np.maximum(grid_kw, 0) / 4),
        np.append(june.exported_kwh, np.maximum(-grid_kw, 0) / 4),
    )
    buy, sell = (np.append(0 * june.starts, each) for each in (problem.buy_per_kwh, problem.sell_per_kwh))
    return make_bill(site, energy, buy, sell, earlier=before).amount()


def compare(kind, seed):
    """The bill with the plan, the plain MILP's, the plan's cost, and what the plan adds to the bill."""
    site = make_site(tariff={"demand_charges": KINDS[kind]}, timezone="Asia/Kolkata")
    problem = problem_for(site, seed)
    plan = solve(Problem.model_validate_json(problem.model_dump_json()))
    assert not any(plan.shortfall_kwh.values())
    billed = june_cost(site, problem, np.array(plan.grid_kw))
    added = billed - june_cost(site, problem, np.zeros(SLOTS))
    return billed, plain_optimum(problem, KINDS[kind]), plan.cost, added


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_is_as_cheap_as_a_plain_milp_and_costs_what_it_adds_to_the_bill(kind):
    billed, optimum, cost, added = compare(kind, seed=0)
    assert billed == pytest.approx(optimum, rel=0.002)
    assert cost == pytest.approx(added, abs=1e-6)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_plans_on_stacked_charges_and_is_costed_by_them(strategy):
    charges = [*KINDS["stacked"], {"name": "steps", **KINDS["steps of the highest days"][0]}]
    site = make_site(tariff={"demand_charges": charges}, timezone="Asia/Kolkata")
    problem = problem_for(site, 0)
    plan = solve(problem, strategy)
    added = june_cost(site, problem, np.array(plan.grid_kw)) - june_cost(site, problem, np.zeros(SLOTS))
    assert plan.costs.bought - plan.costs.sold + plan.costs.demand_charge == pytest.approx(added, abs=1e-6)


def test_a_problem_with_too_many_windows_is_refused():
    with pytest.raises(ValueError, match="800,000 windows"):
        scenarios.problem([0.1] * 1000, demand_charges=[{"tiers": [{"per_kw": 1}]}] * 200)


@pytest.mark.parametrize("tier", [{"per_kw": 1e7}, {"from_kw": 2, "step": 1e6}, {"from_kw": 0, "step": 5}])
def test_a_target_comes_before_any_demand_charge(tier):
    plan = solve(scenarios.problem([0.1] * 4, scenarios.car(), demand_charges=[{"tiers": [tier]}]))
    assert plan.shortfall_kwh["car"] == 0
