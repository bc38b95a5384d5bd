"""The penalties for stopping or starting a car, as prices on its first two slots.

The controller follows only the start of each plan, so these slots decide whether a car really switches.
The second slot counts because dispatch follows it for a moment, until the next plan arrives. Prices on
every slot would need a binary for each.
"""

from typing import Any

import numpy as np

from controller.planning.arrays import Floats, Ints
from controller.planning.problem_arrays import ProblemArrays

PAUSE = 0.05
"""A share of the typical price: the least penalty for each kWh by which a charging car is paused."""
_SHORTEST_H = 1 / 12
"""A start's cost is spread over no less time than this, so that its price per kWh stays moderate."""
_SAME_PRICE = 1e-9  # Per kWh. Prices closer than this differ only by rounding.


def switching_data(arrays: ProblemArrays, data: dict[str, Any]) -> dict[str, Any]:
    to_charge_kwh = (data["most_wanted_kwh"] - data["initial_kwh"]) / data["charge_efficiency"]
    max_kw = arrays.of_stores("max_charge_kw")
    first = np.flatnonzero(arrays.slot == 0)
    first = first[(arrays.is_vehicle & (to_charge_kwh > 0) & (max_kw > 0))[arrays.store[first]]]
    is_charging = arrays.of_stores("power_now_kw")[arrays.store[first]] > 0
    least_per_kwh = PAUSE * data["typical_per_kwh"]
    per_kwh = np.zeros(len(arrays.slot))
    per_kwh[first[is_charging]] = least_per_kwh
    charging = first[is_charging]

    # The rest concerns the cars that have a cost for a start, and a second slot.
    start_cost = arrays.of_stores("start_cost")
    chosen = ((start_cost > 0) & (arrays.cell_count > 1))[arrays.store[first]]
    first, is_charging = first[chosen], is_charging[chosen]
    car = arrays.store[first]
    slots, busy_hours = arrays.cell_count[car], to_charge_kwh[car] / max_kw[car]
    price = np.where(data["generation_kw"] > data["load_kw"], data["sell_per_kwh"], data["buy_per_kwh"])
    dearest = np.minimum(
        _dearest_needed(arrays, price, slots, busy_hours), data["cheapest_later_per_kwh"][car]
    )
    is_cheap = price <= dearest[:, None] + _SAME_PRICE

    def pause_per_kwh(slot: int) -> Floats:
        """A pause from this slot on must save the cost of a start before the car's next cheap slot."""
        hours = arrays.edges_h[slot + is_cheap[:, slot:].argmax(axis=1)] - arrays.edges_h[slot]
        spread = start_cost[car] / data["running_kw"][car] / np.maximum(hours, _SHORTEST_H)
        worth: Floats = np.maximum(spread * (hours > 0), least_per_kwh)
        return worth

    bridging = starting = first[:0]
    if len(first):
        per_kwh[first[is_charging]] = pause_per_kwh(0)[is_charging]
        # A car that starts now pays no more for its minimum in the next slot than it does in this one.
        # To charge it for the pause instead would make each plan put the start off to a later slot.
        per_kwh[first + 1] = np.minimum(pause_per_kwh(1), np.where(is_charging, np.inf, price[1] - price[0]))
        bridging = (first + 1)[~is_cheap[:, 1] & (per_kwh[first + 1] > 0)]

        now_hours, later_hours = _cheap_runs(arrays, price <= price[0] + least_per_kwh, slots)
        is_extra = ~is_charging & (now_hours < busy_hours) & (busy_hours <= later_hours)
        starting = first[is_extra]
        per_kwh[starting] = (start_cost / np.maximum(max_kw, 1e-3))[car[is_extra]] / max(
            now_hours, _SHORTEST_H
        )
    return {
        "charging_cells": charging,
        "bridging_cells": bridging,
        "starting_cells": starting,
        "switch_per_kwh": per_kwh,
    }


def _dearest_needed(arrays: ProblemArrays, price: Floats, slots: Ints, busy_hours: Floats) -> Floats:
    """For each car, the highest price that it would pay if it had the site to itself."""
    order = price.argsort(kind="stable")
    hours = (arrays.slot_hours[order] * (order < slots[:, None])).cumsum(axis=1)
    dearest: Floats = price[order[(hours >= np.minimum(busy_hours[:, None], hours[:, -1:])).argmax(axis=1)]]
    return dearest


def _cheap_runs(arrays: ProblemArrays, is_cheap: np.ndarray, slots: Ints) -> tuple[float, Floats]:
    """How long the cheap slots last from now, and for each car the longest such run later in its stay."""
    run = np.cumsum(~is_cheap)
    so_far = np.cumsum(arrays.slot_hours * is_cheap)
    length = so_far - np.maximum.accumulate(so_far * ~is_cheap)
    return float(length[run == 0].max()), np.maximum.accumulate(length * (run > 0))[slots - 1]
