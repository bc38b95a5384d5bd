"""Sums over the cells of stays. Each works along the last axis, so on many schedules at once."""

import numpy as np

from controller.planning.arrays import Floats, sums
from controller.planning.check import TOLERANCE
from controller.planning.problem_arrays import ProblemArrays


def before(stays: ProblemArrays, of_cells: Floats) -> Floats:
    """For each cell, the sum over the earlier cells of the same stay."""
    running = np.cumsum(of_cells, axis=-1) - of_cells
    return running - running[..., stays.first_cell[stays.store]]


def until_full(stays: ProblemArrays, cell_kw: Floats, need_kwh: Floats) -> Floats:
    """These powers, cut off where each store has had what it needs."""
    left_kwh = need_kwh[stays.store] - before(stays, cell_kw * stays.hours)
    return np.minimum(cell_kw, np.where(left_kwh > 1e-7, left_kwh / stays.hours, 0))


def stored_kwh(stays: ProblemArrays, cell_kw: Floats) -> Floats:
    """What each cell adds to its store."""
    gain, loss = (stays.of_stores(f"{way}_efficiency")[stays.store] for way in ("charge", "discharge"))
    return np.asarray(stays.hours * np.where(cell_kw > 0, cell_kw * gain, cell_kw / loss))


def leaves_short(stays: ProblemArrays, cell_kw: Floats) -> bool:
    """Whether any store misses what is due by more than it would with its charger flat out."""
    flat_out_kwh = stays.per_store(stored_kwh(stays, stays.of_stores("max_charge_kw")[stays.store]))
    due_kwh = np.minimum(stays.due_kwh - stays.of_stores("energy_kwh"), flat_out_kwh)
    return bool((stays.per_store(stored_kwh(stays, cell_kw)) < due_kwh - TOLERANCE).any())


def grid_kw(stays: ProblemArrays, cell_kw: Floats) -> Floats:
    """Before any curtailment, and for one schedule only."""
    problem = stays.problem
    stores_kw = sums(stays.slot, cell_kw * stays.share, problem.slots)
    return np.asarray(stores_kw + problem.load_kw - np.array(problem.generation_kw))


def cell_powers(stays: ProblemArrays, averages_kw: Floats) -> Floats:
    """The inverse of `Stays.averages`."""
    return np.asarray(averages_kw[stays.store, stays.slot] / stays.share)
