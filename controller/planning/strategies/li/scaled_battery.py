"""Li and others' battery, which is scheduled after the cars: equations (21) to (24), and the shares sold."""

import numpy as np

from controller.planning.arrays import Floats, Mask
from controller.planning.problem import Battery
from controller.planning.problem_arrays import ProblemArrays
from controller.site.strategy_settings import LiSettings


def scaling_factor(battery: Battery, energy_kwh: float, drawn_kw: float, limit_kw: float) -> float:
    """(24): the share of the connection that is free (21), times the share of the battery that is (23)."""
    band_kwh = battery.max_kwh - battery.min_kwh
    free = 1 - drawn_kw / limit_kw if limit_kw else float(drawn_kw < 0)
    empty = (battery.max_kwh - energy_kwh) / band_kwh if band_kwh else 0
    return min(max(free, 0), 1) * min(max(empty, 0), 1)


def scaled_battery(arrays: ProblemArrays, battery: Battery, grid_kw: Floats, is_asked: Mask) -> Floats:
    """The battery's power in each slot, given what the grid would carry without it.

    It charges in cheap hours, and discharges in dear ones and in those of a grid request.
    """
    problem, settings = arrays.problem, arrays.problem.settings.li or LiSettings()
    buy = np.array(problem.buy_per_kwh)
    middle = (buy.min() + buy.max()) / 2
    import_kw, export_kw = arrays.per_slot(problem.import_limit_kw), arrays.per_slot(problem.export_limit_kw)
    pv_sold_kw = np.minimum(
        np.multiply(problem.generation_kw, settings.pv_sold_percent / 100), export_kw
    )  # β
    sold_kw = battery.max_discharge_kw * settings.battery_sold_percent / 100  # γ
    power_kw, energy_kwh = np.zeros(len(buy)), battery.energy_kwh
    for t, hours in enumerate(arrays.slot_hours):
        # What cars feed in is no surplus of PV.
        storable_kw = min(-grid_kw[t], problem.generation_kw[t] - problem.load_kw[t]) - pv_sold_kw[t]
        room_kw = import_kw[t] - grid_kw[t]
        if is_asked[t] or (buy[t] >= middle and storable_kw <= 0):
            # On a flat tariff no hour is dear, so nothing is sold.
            given_kw = max(grid_kw[t], 0) + sold_kw * (is_asked[t] or buy[t] > middle)
            held_kw = (energy_kwh - battery.min_kwh) * battery.discharge_efficiency / hours
            power_kw[t] = -max(min(given_kw, battery.max_discharge_kw, held_kw, grid_kw[t] + export_kw[t]), 0)
            energy_kwh += power_kw[t] * hours / battery.discharge_efficiency
            continue
        # In a cheap hour it takes PV's unsold share or the grid's energy, but never the share that is sold.
        there_kw = room_kw if buy[t] < middle and (grid_kw[t] >= 0 or not pv_sold_kw[t]) else storable_kw
        scaled_kw = scaling_factor(battery, energy_kwh, grid_kw[t], import_kw[t]) * battery.max_charge_kw
        fills_kw = (battery.max_kwh - energy_kwh) / battery.charge_efficiency / hours
        power_kw[t] = max(min(scaled_kw, there_kw, fills_kw), 0)
        energy_kwh += power_kw[t] * hours * battery.charge_efficiency
    return power_kw
