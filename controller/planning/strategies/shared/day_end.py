"""The battery's threshold at the end of the working day: (30) of Yao and others, and (12) of Ma and others.

The papers plan one day, and end it at 06:00. A live site's horizon moves on with each plan, so a target at
its end would never fall due. The threshold is therefore due each day at a fixed hour, on the clock of the
problem's `start`. A battery that has a `target_kwh` of its own keeps that instead, as in the studies.
"""

from typing import Any

import numpy as np
from pyomo.core import NonNegativeReals, Var

from controller.planning.milp.compiler import Data
from controller.planning.model.variables import Model, parameters, require, subsets
from controller.planning.problem_arrays import INSTANT_S, ProblemArrays
from controller.site.strategy_settings import DayEndSettings

_INSTANT_H = INSTANT_S / 3600


def day_end_threshold(m: Model) -> None:
    """A soft constraint, which gives way to the limits and to the cars' targets."""
    subsets(m, m.cells, "day_end_cells")
    parameters(m, m.cells, "threshold_kwh")
    parameters(m, None, "threshold_weight")
    m.below_threshold = Var(m.day_end_cells, within=NonNegativeReals)
    require(
        m,
        m.day_end_cells,
        threshold=lambda m, k: m.energy[m.leg[k]] + m.below_threshold[k] >= m.threshold_kwh[k],
        most_below_threshold=lambda m, k: m.below_threshold[k] <= m.threshold_kwh[k],
    )


def missed_threshold(m: Model) -> Any:
    """A priority, with the weight of any battery's target. Needs `day_end_threshold`."""
    return sum(m.threshold_weight * m.below_threshold[k] for k in m.day_end_cells)


def with_day_end(arrays: ProblemArrays, data: Data, settings: DayEndSettings | None) -> Data:
    """The model's `data`, with the values that `day_end_threshold` needs."""
    settings, start, store = settings or DayEndSettings(), arrays.problem.start, arrays.store
    clock_h = start.hour + start.minute / 60 + start.second / 3600
    # Hours from each cell's end to the first day's end after its beginning: negative if that is inside it.
    after_h = 24 - (clock_h + arrays.begins_h - settings.day_end_hour + _INSTANT_H) % 24 + _INSTANT_H
    after_h -= arrays.hours
    is_due = after_h < _INSTANT_H
    # Where the day ends inside a cell, the threshold holds at both of its edges.
    is_due[:-1] |= (after_h[1:] < -_INSTANT_H) & (store[1:] == store[:-1])

    gain_kw = (arrays.of_stores("max_charge_kw") * arrays.of_stores("charge_efficiency"))[store]
    threshold_kwh = arrays.of_stores("max_kwh")[store] * settings.battery_target_percent / 100
    # When the horizon ends before the day does, the threshold must stay within reach.
    is_last = arrays.slot == arrays.problem.slots - 1
    threshold_kwh -= np.where(is_due, 0, after_h) * gain_kw
    reach_kwh = arrays.of_stores("energy_kwh")[store] + gain_kw * (
        arrays.begins_h + arrays.hours - arrays.edges_h[0]
    )
    threshold_kwh = np.minimum(threshold_kwh, reach_kwh)

    has_threshold = ~arrays.is_vehicle & (arrays.of_stores("target_kwh") == 0)
    cells = np.flatnonzero(has_threshold[store] & (is_due | is_last) & (threshold_kwh > 0))
    missing_kwh = np.maximum(threshold_kwh - arrays.of_stores("energy_kwh")[store], 0)
    return {
        **data,
        "day_end_cells": cells,
        "threshold_kwh": threshold_kwh,
        "threshold_weight": data["least_weight"],
        "total_weight": data["total_weight"] + data["least_weight"] * missing_kwh[cells].sum(),
    }
