"""`PeakCaps`, which turns a plan's `demand_charges` into the cap that dispatch holds on the grid power."""

import math

import numpy as np

from controller.metering.demand import Demand
from controller.planning.demand_charges import daily_peaks_kw
from controller.planning.plan import Plan
from controller.planning.problem import PeakCharge, Problem
from controller.series.series import DAY_S, HOUR_S
from controller.site.peak_price import mean_of_highest, same_cost_up_to_kw


class PeakCaps:
    """The grid power up to which dispatch raises no demand charge above what one plan pays anyway."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem, self._grid_kw = problem, np.maximum(plan.grid_kw, 0)
        self._slot_edges = problem.start.timestamp() + 60 * problem.slot_minutes * np.arange(
            problem.slots + 1.0
        )
        self._midnight = problem.window_start(problem.start.timestamp() + problem.elapsed_s, DAY_S)
        self._allowed_kw = [self._daily_allowed_kw(each) for each in problem.demand_charges]

    def cap_kw(self, demand: Demand, time: float, slot: int) -> float | None:
        """None while no charge counts."""
        cap_kw = math.inf
        for charge, daily_kw in zip(self._problem.demand_charges, self._allowed_kw, strict=True):
            window_s = 60 * charge.window_minutes
            start = self._problem.window_start(time, window_s)
            day = min(max(0, int((start - self._midnight) // DAY_S)), len(daily_kw) - 1)
            if charge.counts(np.array([start]))[0] and math.isfinite(daily_kw[day]):
                cap_kw = min(
                    cap_kw, self._window_cap_kw(demand, time, slot, (start, start + window_s), daily_kw[day])
                )
        return cap_kw if math.isfinite(cap_kw) else None

    def _window_cap_kw(
        self, demand: Demand, time: float, slot: int, window: tuple[float, float], allowed_kw: float
    ) -> float:
        start, end = window
        allowed_kw = max(allowed_kw, demand.imported_kwh(time, 0.0, start) * HOUR_S / (end - start))
        even_kw, slot_end = demand.cap_kw(time, allowed_kw, window), float(self._slot_edges[slot + 1])
        if slot_end >= end:
            return even_kw
        # The plan may take more now, and less in the window's later slots.
        later_kws = float(self._grid_kw @ np.diff(self._slot_edges.clip(slot_end, end)))
        room_kw = (even_kw * (end - time) - later_kws) / (slot_end - time)
        return max(even_kw, min(room_kw, float(self._grid_kw[slot])))

    def _daily_allowed_kw(self, charge: PeakCharge) -> list[float]:
        """For each day of the plan, the highest peak that leaves the charge as planned."""
        planned_kw, count = daily_peaks_kw(self._problem, charge, self._grid_kw).tolist(), charge.highest_days
        highest_kw = sorted([*planned_kw, *charge.other_days_kw])[-count:]
        mean_kw = mean_of_highest(highest_kw, count)
        spare_kw = same_cost_up_to_kw(charge.tiers, max(mean_kw, charge.peak_so_far_kw)) - mean_kw
        return [max(each, highest_kw[0]) + count * spare_kw for each in planned_kw]
