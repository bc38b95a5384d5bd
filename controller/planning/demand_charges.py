"""What a schedule's grid power adds to each of a problem's `demand_charges`.

Like `replay.py`, which uses it, this shares no code with the model.
"""

import numpy as np

from controller.planning.arrays import Floats
from controller.planning.problem import PeakCharge, Problem
from controller.site.peak_price import mean_of_highest, peak_cost

DAY_S = 86_400


def daily_peaks_kw(problem: Problem, charge: PeakCharge, grid_kw: Floats) -> Floats:
    """The highest window that counts, for the running day and each later day of the horizon."""
    start, window_s = problem.start.timestamp(), 60 * charge.window_minutes
    edges = start + np.maximum(np.arange(problem.slots + 1) * 60.0 * problem.slot_minutes, problem.elapsed_s)
    meter_kwh = np.concatenate([[0], np.cumsum(np.maximum(grid_kw, 0) * np.diff(edges) / 3600)])
    begins = np.arange(problem.window_start(edges[0], window_s), edges[-1] - 1e-6, window_s)
    ends = np.minimum(begins + window_s, edges[-1])
    kwh = np.interp(ends, edges, meter_kwh) - np.interp(begins, edges, meter_kwh)
    kwh[0] += charge.window_imported_kwh
    day = ((begins - problem.window_start(edges[0], DAY_S)) // DAY_S).astype(np.intp)
    peaks_kw = np.zeros(day[-1] + 1)
    peaks_kw[0] = charge.today_kw
    np.maximum.at(peaks_kw, day, kwh * 3600 / (ends - begins) * charge.counts(begins))
    return peaks_kw


def added_cost(problem: Problem, charge: PeakCharge, grid_kw: Floats) -> float:
    """The charge after the horizon, less the charge so far."""
    peaks_kw = [*charge.earlier_days_kw, *daily_peaks_kw(problem, charge, grid_kw).tolist()]
    demand_kw = max(charge.peak_so_far_kw, mean_of_highest(peaks_kw, charge.highest_days))
    return peak_cost(charge.tiers, demand_kw) - peak_cost(charge.tiers, charge.paid_kw)
