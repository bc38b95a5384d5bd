"""The plain MILP that the planner is judged against: a binary for each store and slot, and no tricks.

It knows only the basic problem: stays on slot edges and within the horizon, and no circuits or ramps.
"""

import math
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs

from controller.planning.problem import Vehicle


@dataclass(frozen=True)
class Answer:
    cost: float | None
    bound: float | None
    is_optimal: bool


def textbook_model(problem):
    slots, hours, stores = range(problem.slots), problem.slot_minutes / 60, problem.stores
    per_slot = lambda limit: limit if isinstance(limit, tuple) else [limit] * problem.slots  # noqa: E731
    most_bought, most_sold = per_slot(problem.import_limit_kw), per_slot(problem.export_limit_kw)

    m = pyo.ConcreteModel()
    m.rules = pyo.ConstraintList()
    add = m.rules.add
    m.charge, m.discharge, m.energy = (pyo.Var(range(len(stores)), slots, bounds=(0, None)) for _ in range(3))
    m.charging = pyo.Var(range(len(stores)), slots, within=pyo.Binary)
    m.missing = pyo.Var(range(len(stores)), bounds=(0, 0))
    m.bought, m.sold, m.curtailed = (pyo.Var(slots, bounds=(0, None)) for _ in range(3))
    m.buying = pyo.Var(slots, within=pyo.Binary)
    m.new_peak = pyo.Var(bounds=(0, None))
    m.steps = pyo.Var(range(len(stores)), within=pyo.NonNegativeIntegers)
    m.on = pyo.Var(range(len(stores)), within=pyo.Binary)

    for s, store in enumerate(stores):
        stay = slots
        if isinstance(store, Vehicle):
            first, last = (
                (time - problem.start).total_seconds() / 3600 for time in (store.arrival, store.departure)
            )
            stay = range(max(round(first / hours), 0), round(last / hours))
            add(m.charge[s, 0] >= store.min_charge_kw * m.on[s])
            add(m.charge[s, 0] <= store.max_charge_kw * m.on[s])
            if store.step_kw:
                add(m.charge[s, 0] == store.min_charge_kw * m.on[s] + store.step_kw * m.steps[s])
        for t in slots:
            add(m.charge[s, t] <= store.max_charge_kw * (t in stay) * m.charging[s, t])
            add(m.discharge[s, t] <= store.max_discharge_kw * (t in stay) * (1 - m.charging[s, t]))
            gain = store.charge_efficiency * m.charge[s, t] - m.discharge[s, t] / store.discharge_efficiency
            add(m.energy[s, t] == (m.energy[s, t - 1] if t else store.energy_kwh) + hours * gain)
            m.energy[s, t].bounds = min(store.min_kwh, store.energy_kwh), store.max_kwh
            if store.energy_kwh < store.min_kwh:
                add(m.energy[s, t] >= store.min_kwh * (1 - m.charging[s, t]))
        add(m.energy[s, slots[-1]] + m.missing[s] >= store.target_kwh)

    for t in slots:
        drawn = sum(m.charge[s, t] - m.discharge[s, t] for s in range(len(stores)))
        add(m.bought[t] - m.sold[t] + problem.generation_kw[t] - m.curtailed[t] == problem.load_kw[t] + drawn)
        add(m.curtailed[t] <= problem.generation_kw[t])
        add(m.bought[t] <= most_bought[t] * m.buying[t])
        add(m.sold[t] <= most_sold[t] * (1 - m.buying[t]))
    if problem.demand_charge_per_kw:
        minutes = problem.slots * problem.slot_minutes
        for begins in range(0, minutes, 15):
            quarter = [
                m.bought[each // problem.slot_minutes] for each in range(begins, min(begins + 15, minutes))
            ]
            add(sum(quarter) / len(quarter) <= problem.peak_so_far_kw + m.new_peak)

    m.cost = pyo.Objective(
        expr=hours
        * sum(problem.buy_per_kwh[t] * m.bought[t] - problem.sell_per_kwh[t] * m.sold[t] for t in slots)
        + hours * sum(each.wear_per_kwh * m.discharge[s, t] for s, each in enumerate(stores) for t in slots)
        + problem.demand_charge_per_kw * m.new_peak
    )
    return m


def run(model, gap=1e-3, time_limit_s=120):
    result = Highs().solve(
        model,
        rel_gap=gap,
        time_limit=time_limit_s,
        threads=1,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    cost = result.incumbent_objective
    return Answer(
        cost if cost is not None and math.isfinite(cost) else None,
        result.objective_bound,
        result.termination_condition == TerminationCondition.convergenceCriteriaSatisfied,
    )


def least_shortfall_kwh(problem):
    """Of the cars, with the batteries' targets given up."""
    m = textbook_model(problem)
    m.missing.setub(None)
    m.cost.deactivate()
    m.shortfall = pyo.Objective(
        expr=sum(m.missing[s] for s in range(len(problem.batteries), len(problem.stores)))
    )
    return run(m, gap=1e-5).cost
