"""A problem as NumPy arrays, which is the form that every strategy works on."""

from functools import cached_property

import numpy as np

from controller.planning.arrays import Floats, ranges, sums
from controller.planning.problem import Limit, Problem

INSTANT_S = 1e-3
"""A time this close to a slot's edge is on it: a datetime is rounded, and `elapsed_s` is not."""


class ProblemArrays:
    """The slots, stores and cells of a problem. Times are in hours from the start of the first slot.

    A store is a battery or a car, numbered as in `Problem.stores`. A cell is one slot of one store's stay.
    Cells are in order of store, then slot, and `store` and `slot` give those numbers for each cell.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        start, slot_s = problem.start.timestamp(), problem.slot_minutes * 60
        edges_s = np.arange(problem.slots + 1.0) * slot_s
        edges_s[0] = problem.elapsed_s
        self.edges_h = edges_s / 3600
        self.slot_hours = np.diff(edges_s) / 3600

        batteries = len(problem.batteries)
        arrival_s = np.array(
            [0.0] * batteries + [each.arrival.timestamp() - start for each in problem.vehicles]
        )
        departure_s = np.array(
            [edges_s[-1]] * batteries + [v.departure.timestamp() - start for v in problem.vehicles]
        )
        self.is_vehicle = np.arange(len(arrival_s)) >= batteries
        self.departure_h = departure_s / 3600
        self.hours_beyond = np.maximum(departure_s - np.maximum(arrival_s, edges_s[-1]), 0) / 3600

        times_s = np.clip([arrival_s, departure_s], edges_s[0], edges_s[-1])
        edge_s = edges_s[edges_s.searchsorted(times_s - INSTANT_S)]
        begins_s, ends_s = np.where(edge_s <= times_s + INSTANT_S, edge_s, times_s)
        first = (begins_s // slot_s).astype(np.intp)
        self.cell_count = np.where(ends_s > begins_s, np.ceil(ends_s / slot_s).astype(np.intp) - first, 0)
        self.first_cell = np.cumsum(self.cell_count) - self.cell_count
        self.store, self.slot = ranges(first, self.cell_count)
        leaves_s = np.minimum(ends_s[self.store], edges_s[self.slot + 1])
        comes_s = np.maximum(begins_s[self.store], edges_s[self.slot])
        self.begins_h, self.hours = comes_s / 3600, (leaves_s - comes_s) / 3600
        self.share = self.hours / self.slot_hours[self.slot]
        """How much of its slot a cell covers."""

    def of_stores(self, field: str, default: float = 0.0) -> Floats:
        """A field of every store, with `default` where a store lacks it."""
        values = (vars(each).get(field) for each in self.problem.stores)
        return np.array([default if value is None else value for value in values], dtype=float)

    def of_cells(self, field: str, default: float = 0.0) -> Floats:
        """The same field for each cell, from the cell's store."""
        return self.of_stores(field, default)[self.store]

    def per_slot(self, limit: Limit) -> Floats:
        return np.array(limit) if isinstance(limit, tuple) else np.full(self.problem.slots, float(limit))

    def per_store(self, of_cells: Floats) -> Floats:
        return sums(self.store, of_cells, len(self.cell_count))

    def running_total(self, of_cells: Floats) -> Floats:
        """For each cell, the sum over its store's cells up to and including it."""
        total = np.cumsum(of_cells)
        running: Floats = total - (total - of_cells)[self.first_cell[self.store]]
        return running

    @cached_property
    def later_kwh(self) -> Floats:
        """The most that each store can still gain after the horizon."""
        stored_kw = self.of_stores("max_charge_kw") * self.of_stores("charge_efficiency")
        later_kwh: Floats = self.hours_beyond * stored_kw
        for number, car in enumerate(self.problem.vehicles, len(self.problem.batteries)):
            if car.after_horizon is not None:
                later_kwh[number] = min(later_kwh[number], sum(each.energy_kwh for each in car.after_horizon))
        return later_kwh

    @cached_property
    def due_kwh(self) -> Floats:
        """What each store must hold when it or the horizon ends, for its target to stay within reach."""
        due_kwh: Floats = np.minimum(self.of_stores("target_kwh"), self.of_stores("max_kwh")) - self.later_kwh
        return due_kwh

    def averages(self, cell_kw: Floats) -> Floats:
        """Slot averages, a row for each store, from the power of each cell while it lasts."""
        table = np.zeros((len(self.cell_count), self.problem.slots))
        table[self.store, self.slot] = cell_kw * self.share
        return table


def round_down(power_kw: Floats, least_kw: Floats, step_kw: Floats, most_kw: Floats) -> Floats:
    """The largest power that each charger accepts, up to `power_kw`."""
    steps = np.floor((power_kw - least_kw) / np.where(step_kw > 0, step_kw, 1) + 1e-7)
    stepped_kw = np.where(step_kw > 0, least_kw + steps * step_kw, power_kw)
    return np.where(power_kw >= most_kw - 1e-9, most_kw, np.where(power_kw >= least_kw - 1e-9, stepped_kw, 0))
