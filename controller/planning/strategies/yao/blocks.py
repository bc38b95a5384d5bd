"""A problem whose later slots are merged into blocks, in each of which a store keeps one power."""

import numpy as np

from controller.planning.arrays import Floats, Ints, sums
from controller.planning.problem import Limit, Problem
from controller.planning.problem_arrays import ProblemArrays

_BLOCK_HOURS = ((0.5, 1), (3, 2), (9, 4))
"""From so many hours ahead, blocks are so many hours long."""


def can_merge(problem: Problem) -> bool:
    """Ramps and uninterruptible cars tie each slot to the next. Some rules follow each slot's generation."""
    rules = (
        (each.charge_from_grid, each.discharge_to_grid, each.discharge_to_cars) for each in problem.batteries
    )
    if problem.shared_limits or problem.imbalance_a is not None or not all(map(all, rules)):
        return False
    has_ramp = problem.grid_ramp_kw_per_minute or any(each.ramp_kw_per_minute for each in problem.batteries)
    return not (has_ramp or any(each.uninterruptible for each in problem.vehicles))


class Blocks(ProblemArrays):
    """Problem arrays whose slots are the blocks. A schedule within their limits is safe in every slot."""

    def __init__(self, arrays: ProblemArrays) -> None:
        firsts = _first_slots(arrays)
        vars(self).update(vars(arrays))
        self.problem = _merged(arrays, firsts)
        self.edges_h = np.append(arrays.edges_h[firsts], arrays.edges_h[-1])
        self.slot_hours = np.diff(self.edges_h)

        block = np.searchsorted(firsts, arrays.slot, side="right") - 1
        _, first, self.cell_of = np.unique(
            arrays.store * len(firsts) + block, return_index=True, return_inverse=True
        )
        self.store, self.slot, self.begins_h = arrays.store[first], block[first], arrays.begins_h[first]
        self.cell_count = np.bincount(self.store, minlength=len(arrays.cell_count))
        self.first_cell = np.cumsum(self.cell_count) - self.cell_count
        self.hours, self._own_hours = sums(self.cell_of, arrays.hours, len(first)), arrays.hours
        self.share = self.hours / self.slot_hours[self.slot]

    def means(self, of_cells: Floats) -> Floats:
        """For each of its cells, from a value for each of the original ones."""
        return np.asarray(sums(self.cell_of, of_cells * self._own_hours, len(self.hours)) / self.hours)


def _first_slots(arrays: ProblemArrays) -> Ints:
    """Blocks begin on the clock's hours, as prices do."""
    problem = arrays.problem
    ahead_h = np.arange(problem.slots) * problem.slot_minutes / 60
    length_h = np.full(problem.slots, problem.slot_minutes / 60)
    for from_h, hours in _BLOCK_HOURS:
        length_h[ahead_h >= from_h] = hours
    clock_h = problem.start.timestamp() % 86_400 / 3600 + ahead_h
    is_first = (clock_h + 1e-6) % length_h < problem.slot_minutes / 60
    is_first[:2] = True
    return np.flatnonzero(is_first)


def _merged(arrays: ProblemArrays, firsts: Ints) -> Problem:
    problem = arrays.problem

    def lowest(series: Limit | Floats) -> Floats:
        return np.minimum.reduceat(np.broadcast_to(np.asarray(series, dtype=float), problem.slots), firsts)

    def mean(series: tuple[float, ...]) -> Floats:
        return np.add.reduceat(series, firsts) / np.diff(firsts, append=problem.slots)

    # The least load bounds what may be discharged, and the least room what may be charged.
    load_kw, generation_kw = lowest(problem.load_kw), mean(problem.generation_kw)
    room_kw = lowest(
        arrays.per_slot(problem.import_limit_kw) + problem.generation_kw - np.array(problem.load_kw)
    )
    limit_kw = room_kw + load_kw - generation_kw
    series = {
        "buy_per_kwh": mean(problem.buy_per_kwh),
        "sell_per_kwh": mean(problem.sell_per_kwh),
        "load_kw": load_kw,
        "generation_kw": np.maximum(generation_kw + np.minimum(limit_kw, 0), 0),
        "import_limit_kw": np.maximum(limit_kw, 0),
        "export_limit_kw": lowest(problem.export_limit_kw),
    }
    circuits = (
        each.model_copy(update={"limit_a": tuple(lowest(each.limit_a).tolist())}) for each in problem.circuits
    )
    return problem.model_copy(
        update={name: tuple(each.tolist()) for name, each in series.items()} | {"circuits": tuple(circuits)}
    )
