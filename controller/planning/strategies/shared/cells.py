"""Sums over the cells of stays. Each works along the last axis, so on many schedules at once."""

import numpy as np

from controller.planning.arrays import Floats, sums
from controller.planning.check import TOLERANCE
from controller.planning.problem_arrays import ProblemArrays


def before(arrays: ProblemArrays, of_cells: Floats) -> Floats:
    """For each cell, the sum over the earlier cells of the same stay."""
    running = np.cumsum(of_cells, axis=-1) - of_cells
    return running - running[..., arrays.first_cell[arrays.store]]


def until_full(arrays: ProblemArrays, cell_kw: Floats, need_kwh: Floats) -> Floats:
    """These powers, cut off where each store has had what it needs."""
    left_kwh = need_kwh[arrays.store] - before(arrays, cell_kw * arrays.hours)
    return np.minimum(cell_kw, np.where(left_kwh > 1e-7, left_kwh / arrays.hours, 0))


def stored_kwh(arrays: ProblemArrays, cell_kw: Floats) -> Floats:
    """What each cell adds to its store."""
    gain, loss = (arrays.of_cells(f"{way}_efficiency") for way in ("charge", "discharge"))
    return np.asarray(arrays.hours * np.where(cell_kw > 0, cell_kw * gain, cell_kw / loss))


def leaves_short(arrays: ProblemArrays, cell_kw: Floats) -> bool:
    """Whether any store misses what is due by more than it would with its charger at full power."""
    full_power_kwh = arrays.per_store(stored_kwh(arrays, arrays.of_cells("max_charge_kw")))
    due_kwh = np.minimum(arrays.due_kwh - arrays.of_stores("energy_kwh"), full_power_kwh)
    return bool((arrays.per_store(stored_kwh(arrays, cell_kw)) < due_kwh - TOLERANCE).any())


def grid_kw(arrays: ProblemArrays, cell_kw: Floats) -> Floats:
    """Before any curtailment, and for one schedule only."""
    problem = arrays.problem
    stores_kw = sums(arrays.slot, cell_kw * arrays.share, problem.slots)
    return np.asarray(stores_kw + problem.load_kw - np.array(problem.generation_kw))


def cell_powers(arrays: ProblemArrays, averages_kw: Floats) -> Floats:
    """The inverse of `ProblemArrays.averages`."""
    return np.asarray(averages_kw[arrays.store, arrays.slot] / arrays.share)
