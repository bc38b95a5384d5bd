"""Jiang and Zhen's rule for the battery: lines 6 to 15 of their Algorithm 2.

The paper gives it in words. Here each import is met from the cheapest earlier energy, the dearest import
first. So surplus PV is stored in the hours when it would earn least, and is sold in the others.
"""

import time

import numpy as np

from controller.planning.arrays import Floats
from controller.planning.problem import Battery
from controller.planning.problem_arrays import ProblemArrays

_EPSILON = 1e-7  # A power, energy or price below this is rounding noise.


def battery_rule(arrays: ProblemArrays, battery: Battery, grid_kw: Floats, deadline: float) -> Floats:
    """The battery's power in each slot, given what the grid would carry without it."""
    problem, hours = arrays.problem, arrays.slot_hours
    buy, sell = np.array(problem.buy_per_kwh), np.array(problem.sell_per_kwh)
    import_kw, export_kw = arrays.per_slot(problem.import_limit_kw), arrays.per_slot(problem.export_limit_kw)
    # The paper's "certain value" of the price is not given: this is half way between its extremes.
    is_dear = buy > (buy.min() + buy.max()) / 2
    round_trip = battery.charge_efficiency * battery.discharge_efficiency
    power_kw, energy_kwh = np.zeros(len(buy)), np.full(len(buy), battery.energy_kwh)
    floor_kwh = np.full(len(buy), battery.min_kwh)
    floor_kwh[-1] = max(battery.min_kwh, min(battery.target_kwh, battery.max_kwh))

    def move(slot: int, kwh: float) -> None:
        efficiency = battery.charge_efficiency if kwh > 0 else 1 / battery.discharge_efficiency
        power_kw[slot] += kwh / efficiency / hours[slot]
        energy_kwh[slot:] += kwh

    def store(wanted_kwh: float, until: int, worth_per_kwh: float) -> float:
        """Put in up to this much before slot `until`, from one source that costs less than it is worth."""
        net_kw = (grid_kw + power_kw)[:until]
        is_spilt, is_surplus = net_kw < -export_kw[:until] - _EPSILON, net_kw < -_EPSILON
        price = np.select([is_spilt, is_surplus, is_dear[:until]], [0, sell[:until], np.inf], buy[:until])
        there_kw = np.select([is_spilt, is_surplus], [-export_kw[:until], 0], import_kw[:until]) - net_kw
        room_kw = np.minimum(there_kw, battery.max_charge_kw - power_kw[:until]) * (power_kw[:until] >= 0)
        room_kwh = np.minimum(
            room_kw * hours[:until] * battery.charge_efficiency,
            battery.max_kwh - np.maximum.accumulate(energy_kwh[:until][::-1])[::-1],
        )
        sources = np.flatnonzero((room_kwh > _EPSILON) & (price < worth_per_kwh))
        if not len(sources) or wanted_kwh <= _EPSILON:
            return 0.0
        source = int(sources[price[sources].argmin()])
        move(source, kwh := min(wanted_kwh, float(room_kwh[source])))
        return kwh

    while store(floor_kwh[-1] - energy_kwh[-1], len(buy), np.inf):
        pass
    for slot in np.lexsort((-buy, grid_kw <= import_kw)).tolist():
        if power_kw[slot] > 0 or grid_kw[slot] <= 0 or time.monotonic() > deadline:
            continue
        wanted_kwh = min(grid_kw[slot], battery.max_discharge_kw) * hours[slot] / battery.discharge_efficiency
        worth_per_kwh = (buy[slot] - battery.wear_per_kwh) * round_trip - _EPSILON
        if worth_per_kwh <= 0:
            continue
        given_kwh = min(wanted_kwh, max(float((energy_kwh - floor_kwh)[slot:].min()), 0))
        while added_kwh := store(wanted_kwh - given_kwh, slot, worth_per_kwh):
            given_kwh += added_kwh
        move(slot, -given_kwh)
    # What could not even be sold is kept for after the horizon.
    while store(np.inf, len(buy), _EPSILON):
        pass
    return power_kw
