"""Simulate a strategy's powers, to find the energies, the grid power and the cost that follow from them.

This and `check.py` read the problem afresh and share no code with the model, so that one mistake cannot
both make a bad plan and pass it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.planning.demand_charges import added_cost
from controller.planning.plan import Costs, Plan, Status
from controller.planning.problem import Battery, Problem, Vehicle

Floats = NDArray[np.float64]
QUARTER_S = 900
"""The meter's demand interval, in seconds."""
INSTANT_S = 1e-3
"""A car that comes or goes this close to a slot's edge does so on it."""


@dataclass(frozen=True, slots=True)
class ReplayedStay:
    """One store over the slots in which it is there. Times are seconds from the problem's start."""

    store: Battery | Vehicle
    begins_s: float
    ends_s: float
    first_slot: int
    power_kw: Floats
    """While it is there, which in part of a slot is more than the slot's average."""
    energy_kwh: Floats
    """On arrival, then after each slot."""
    discharged_kwh: float
    is_idle_when_away: bool


class Replay:
    """The result of applying each store's slot averages to a problem. `plan` turns it into a Plan."""

    def __init__(self, problem: Problem, power_kw: Floats, curtailed_kw: Floats | None) -> None:
        self.problem, self.power_kw = problem, power_kw
        self.edges_s = np.maximum(
            np.arange(problem.slots + 1) * 60.0 * problem.slot_minutes, problem.elapsed_s
        )
        self.seconds = np.diff(self.edges_s)
        self.unmet_kw = np.subtract(problem.load_kw, problem.generation_kw)
        uncurtailed_kw = self.unmet_kw + power_kw.sum(axis=0)
        self.shared_kw = [
            each.generation_kw - power_kw[[store.id in each.stores for store in problem.stores]].sum(axis=0)
            for each in problem.shared_limits
        ]
        """What would pass each shared limit toward the grid, with nothing curtailed."""
        self.clipped_kw: Floats = np.zeros(problem.slots)
        for limit, passing_kw in zip(problem.shared_limits, self.shared_kw, strict=True):
            self.clipped_kw += np.clip(passing_kw - limit.limit_kw, 0, limit.generation_kw)
        if curtailed_kw is None:
            curtailed_kw = np.clip(
                -uncurtailed_kw - problem.export_limit_kw, self.clipped_kw, problem.generation_kw
            )
        self.curtailed_kw: Floats = curtailed_kw
        self.grid_kw: Floats = uncurtailed_kw + curtailed_kw
        self.visits = [self._replay_stay(*each) for each in zip(problem.stores, power_kw, strict=True)]

    def _replay_stay(self, store: Battery | Vehicle, average_kw: Floats) -> ReplayedStay:
        begins_s, ends_s = float(self.edges_s[0]), float(self.edges_s[-1])
        if isinstance(store, Vehicle):
            start = self.problem.start.timestamp()
            begins_s = self._within_horizon(store.arrival.timestamp() - start)
            ends_s = self._within_horizon(store.departure.timestamp() - start)
        first = int(self.edges_s.searchsorted(begins_s, side="right")) - 1
        last = int(self.edges_s.searchsorted(ends_s)) if ends_s > begins_s else first
        edges_s = np.minimum(np.maximum(self.edges_s[first : last + 1], begins_s), ends_s)
        kwh = average_kw[first:last] * self.seconds[first:last] / 3600
        stored_kwh = np.where(kwh > 0, kwh * store.charge_efficiency, kwh / store.discharge_efficiency)
        return ReplayedStay(
            store,
            begins_s,
            ends_s,
            first,
            power_kw=kwh * 3600 / (edges_s[1:] - edges_s[:-1]),
            energy_kwh=np.concatenate([[store.energy_kwh], stored_kwh]).cumsum(),
            discharged_kwh=abs(float(kwh[kwh < 0].sum())),
            is_idle_when_away=np.count_nonzero(average_kw) == np.count_nonzero(kwh),
        )

    def _within_horizon(self, time_s: float) -> float:
        time_s = min(max(time_s, float(self.edges_s[0])), float(self.edges_s[-1]))
        edge_s = float(self.edges_s[self.edges_s.searchsorted(time_s - INSTANT_S)])
        return edge_s if edge_s <= time_s + INSTANT_S else time_s

    def peaks_kw(self) -> tuple[float, float]:
        """The highest quarter-hour of this month, and of the next."""
        problem = self.problem
        edges_s = problem.start.timestamp() % QUARTER_S + self.edges_s
        meter_kwh = np.concatenate([[0], np.cumsum(np.maximum(self.grid_kw, 0) * self.seconds / 3600)])
        begins_s = np.arange(edges_s[0] // QUARTER_S * QUARTER_S, edges_s[-1] - 1e-6, QUARTER_S)
        ends_s = np.minimum(begins_s + QUARTER_S, edges_s[-1])
        kwh = np.interp(ends_s, edges_s, meter_kwh) - np.interp(begins_s, edges_s, meter_kwh)
        kwh[:1] += problem.quarter_imported_kwh
        average_kw = kwh * 3600 / (ends_s - begins_s)
        is_next = np.zeros(len(kwh), dtype=bool)
        if problem.month_end:
            is_next = (
                begins_s >= problem.month_end.timestamp() - problem.start.timestamp() // QUARTER_S * QUARTER_S
            )
        return average_kw[~is_next].max(initial=problem.peak_so_far_kw), average_kw[is_next].max(initial=0)

    def costs(self) -> Costs:
        problem, hours = self.problem, self.seconds / 3600
        bought_kw, sold_kw = np.maximum(self.grid_kw, 0), np.maximum(-self.grid_kw, 0)
        buy_per_kwh = problem.buy_per_kwh + problem.buy_rise_per_kwh_per_kw * bought_kw
        return Costs(
            bought=(hours * bought_kw * buy_per_kwh).sum(),
            sold=(hours * sold_kw * problem.sell_per_kwh).sum(),
            wear=sum(each.discharged_kwh * each.store.wear_per_kwh for each in self.visits),
            compensation=sum(
                each.discharged_kwh * each.store.compensation_per_kwh
                for each in self.visits
                if isinstance(each.store, Vehicle)
            ),
            demand_charge=problem.demand_charge_per_kw * (sum(self.peaks_kw()) - problem.peak_so_far_kw)
            + sum(added_cost(problem, each, self.grid_kw) for each in problem.demand_charges),
        )

    def shortfall_kwh(self, stay: ReplayedStay) -> float:
        """A car that stays beyond the horizon is taken to charge at full power, or as it is offered."""
        store, final_kwh = stay.store, float(stay.energy_kwh[-1])
        if isinstance(store, Vehicle):
            end = max(self.problem.start.timestamp() + self.edges_s[-1], store.arrival.timestamp())
            later_kwh = (
                (store.departure.timestamp() - end) / 3600 * store.max_charge_kw * store.charge_efficiency
            )
            if store.after_horizon is not None:
                later_kwh = min(later_kwh, sum(each.energy_kwh for each in store.after_horizon))
            final_kwh = max(final_kwh, min(final_kwh + later_kwh, store.max_kwh))
        return max(round(store.target_kwh - final_kwh, 5), 0) + 0.0

    def ramp_excess_kw(self) -> float:
        problem = self.problem
        ramps = [(self.grid_kw, problem.grid_now_kw, problem.grid_ramp_kw_per_minute)]
        for battery, power_kw in zip(problem.batteries, self.power_kw, strict=False):
            ramps.append((power_kw, battery.power_now_kw, battery.ramp_kw_per_minute))
        excess_kw = 0.0
        for power_kw, now_kw, rate in ramps:
            if rate:
                change_kw = np.abs(np.diff(power_kw, prepend=power_kw[0] if now_kw is None else now_kw))
                excess_kw = max(excess_kw, (change_kw - rate * self.seconds / 60).max())
        return excess_kw

    def plan(self, strategy: str, status: Status, gap: float | None) -> Plan:
        problem, costs = self.problem, self.costs()
        peak_kw, next_peak_kw = self.peaks_kw()
        # Built without validation, which would copy every series.
        return Plan.model_construct(
            status=status,
            cost=costs.total,
            gap=gap,
            strategy=strategy,
            costs=costs,
            start=problem.start,
            slot_minutes=problem.slot_minutes,
            elapsed_s=problem.elapsed_s,
            grid_kw=tuple((self.grid_kw.round(9) + 0.0).tolist()),
            curtailed_kw=tuple(self.curtailed_kw.tolist()),
            power_kw={v.store.id: _series(v, row) for v, row in zip(self.visits, self.power_kw, strict=True)},
            shortfall_kwh={each.store.id: self.shortfall_kwh(each) for each in self.visits},
            peak_kw=max(float(peak_kw), problem.expected_peak_kw),
            next_peak_kw=max(float(next_peak_kw), problem.next_expected_peak_kw),
            overload_kw=round(float((self.grid_kw - problem.import_limit_kw).max(initial=0)), 4),
            ramp_excess_kw=round(float(self.ramp_excess_kw()), 4),
            stays={each.id: (each.arrival, each.departure) for each in problem.vehicles},
        )


def _series(stay: ReplayedStay, average_kw: Floats) -> tuple[float, ...]:
    """The zeros outside a stay are all one object, which is most of a long plan's memory saved."""
    first, last = stay.first_slot, stay.first_slot + len(stay.power_kw)
    return (0.0,) * first + tuple(average_kw[first:last].tolist()) + (0.0,) * (len(average_kw) - last)
