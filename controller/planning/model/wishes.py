"""What is wanted but may not be possible, and how much each wish weighs against money."""

from typing import Any

import numpy as np

from controller.planning.arrays import ranges, sums
from controller.planning.milp.template import Groups
from controller.planning.stays import Stays

FAIR_TRANCHES = 10
"""A car's need is cut into this many equal parts, each dearer to miss than the one before."""
TIE = 2e-4
"""Of the typical price: enough to settle a tie, and too little to overrule a real difference."""
PAUSE = 0.05
"""Of the typical price: how much more it is worth paying for a kWh that keeps a car going."""


def milestone_data(stays: Stays, data: dict[str, Any]) -> dict[str, Any]:
    problem, start = stays.problem, stays.problem.start.timestamp()
    table = [
        (number, (each.by.timestamp() - start) / 3600, each.energy_kwh, each.shortfall_per_kwh)
        for number, car in enumerate(problem.vehicles, len(problem.batteries))
        for each in car.milestones
    ]
    numbers, by_h, energy_kwh, price = np.reshape(table, (-1, 4)).T
    store = numbers.astype(np.intp)
    first = stays.first_cell[store]
    milestone, cell = ranges(first, stays.cell_count[store])
    gone = np.clip((by_h[milestone] - stays.begins_h[cell]) / stays.hours[cell], 0, 1)
    whole = np.bincount(milestone[gone == 1], minlength=len(store))
    part = sums(milestone, gone % 1, len(store))
    return {
        "milestones": np.arange(len(store)),
        "milestone_gain_kwh": energy_kwh - data["initial_kwh"][store],
        "most_behind_kwh": np.maximum(energy_kwh - data["floor_kwh"][store], 0),
        "milestone_per_kwh": price,
        "part_before": part,
        "cells_before": Groups(first, whole, data["cells"]),
        "cell_during": Groups(first + whole, (part > 0).astype(np.intp), data["cells"]),
        "dearest_milestones_per_kwh": sums(store, price, len(stays.first_cell)).max(initial=0),
    }


def wish_data(stays: Stays, data: dict[str, Any]) -> dict[str, Any]:
    problem = stays.problem
    highest = max(np.abs(data["buy_per_kwh"]).max(), np.abs(data["sell_per_kwh"]).max())
    # Never so far below the other prices that the solver could not tell ties beside them.
    typical = (
        max(np.abs(data["buy_per_kwh"]).mean(), highest / 100, problem.demand_charge_per_kw / 1000) or 0.1
    )
    gain_kwh = stays.per_store(data["most_charge_kw"] * stays.hours) * data["charge_efficiency"]
    reach_kwh = np.minimum(data["initial_kwh"] + gain_kwh, data["ceiling_kwh"])
    due_kwh = np.minimum(stays.due_kwh, reach_kwh)
    wanted_kwh = np.minimum(np.minimum(stays.of_stores("target_kwh"), data["max_kwh"]), reach_kwh)
    need_kwh = np.maximum(due_kwh - data["initial_kwh"], 0)
    shortfall_per_kwh = stays.of_stores(
        "shortfall_per_kwh", np.nan if problem.shortfall_per_kwh is None else problem.shortfall_per_kwh
    )
    is_priced = stays.is_vehicle & ~np.isnan(shortfall_per_kwh)
    is_firm = stays.is_vehicle & ~is_priced

    # Each rank outweighs the most that a kWh can cost, or be worth, to the ranks below it.
    dearest = typical + highest
    dearest += 2 * problem.buy_rise_per_kwh_per_kw * data["most_bought_kw"].max()
    dearest += (data["wear_per_kwh"] + data["compensation_per_kwh"] + data["value_per_kwh"]).max(initial=0)
    dearest += shortfall_per_kwh[is_priced].max(initial=0) + data["dearest_milestones_per_kwh"]
    worst_efficiency = (data["charge_efficiency"] * data["discharge_efficiency"]).min(initial=1)
    battery = 4 * (dearest + 4 * problem.demand_charge_per_kw) / worst_efficiency**2
    vehicle = 4 * battery / worst_efficiency + 5000 * dearest

    # From the top down: what can wait until after the horizon, the need, and what the store came with.
    parts = np.where(stays.is_vehicle & (need_kwh > 0), FAIR_TRANCHES, 1)
    store, nth = ranges(np.full_like(parts, -1), parts + 2)
    spare_kwh = np.maximum(np.minimum(due_kwh, data["initial_kwh"]) - data["floor_kwh"], 0)
    can_wait = nth < 0
    size_kwh = np.select(
        [can_wait, nth < parts[store]],
        [(wanted_kwh - np.maximum(due_kwh, 0))[store], (need_kwh / parts)[store]],
        (spare_kwh * (stays.per_store(data["most_discharge_kw"]) > 0))[store],
    )
    kept = size_kwh > 0
    store, nth, can_wait = store[kept], nth[kept], can_wait[kept]
    later_per_kwh = max(float(np.median(data["buy_per_kwh"])), 0) / data["charge_efficiency"] * (1 + 4 * TIE)
    price = np.where(is_priced[store], shortfall_per_kwh[store] + nth * TIE * typical / FAIR_TRANCHES, 0)
    priority = np.select([is_firm[store], is_priced[store]], [vehicle + nth * dearest, 0], battery)

    # Waiting weighs most on the car that leaves first, so that cars take turns in one unbroken order.
    urgency = 1 - np.argsort(np.argsort(stays.departure_h, kind="stable")) / (2 * len(need_kwh) + 1)
    lateness = (stays.slot + 1) / problem.slots * (urgency * stays.is_vehicle)[stays.store]
    is_going = stays.is_vehicle & (stays.of_stores("power_now_kw") > 0) & (need_kwh > 0)
    return {
        "wanted_kwh": wanted_kwh,
        "need_kwh": need_kwh,
        "needy_stores": np.flatnonzero(is_firm & (need_kwh > 1e-3)),
        "tranches": np.arange(len(store)),
        "tranches_of": Groups.of(store, len(need_kwh)),
        "tranche_kwh": size_kwh[kept],
        "is_needed": (~can_wait & (nth < parts[store])).astype(float),
        "missing_per_kwh": np.where(can_wait, np.fmin(later_per_kwh, shortfall_per_kwh)[store], price),
        "missing_weight": np.where(can_wait, 0, priority),
        "unfairness_weight": dearest * need_kwh[is_firm].sum(),
        "ramp_weight": 4 * vehicle * problem.slot_minutes / 60,
        "overload_weight": 20 * vehicle,
        "typical_per_kwh": typical,
        "tie_per_kwh": TIE * typical,
        "pause_per_kwh": PAUSE * typical,
        "lateness": lateness,
        "going_cells": np.flatnonzero(is_going[stays.store] & (stays.slot == 0)),
        "least_weight": battery,
        "total_weight": vehicle * need_kwh[is_firm].sum() + battery * need_kwh[~stays.is_vehicle].sum(),
    }
