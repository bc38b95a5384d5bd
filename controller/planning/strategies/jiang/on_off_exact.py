"""Jiang and Zhen's problem, equations (1) to (19), as an exact MILP: a reference for the search."""

from typing import Any

import numpy as np
from pyomo.core import Binary, Var

from controller.planning.milp.compiler import Groups
from controller.planning.model import constraints, terms
from controller.planning.model.variables import Model, groups, parameters, require, subsets
from controller.planning.optimiser import Optimiser
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.strategies.jiang.on_off import OnOff
from controller.planning.strategies.shared.amend import amended, without_v2g
from controller.planning.strategy import StrategyResult


def exact_on_off(arrays: ProblemArrays, deadline: float) -> StrategyResult:
    """For stays of whole slots, and cars that have yet to begin."""
    if arrays.problem.elapsed_s or (arrays.share < 1 - 1e-9).any() or arrays.of_stores("power_now_kw").any():
        raise ValueError("the exact model takes only whole slots, and nothing that is running")
    arrays = without_v2g(arrays)
    cars, batteries = OnOff(amended(arrays, batteries=())), len(arrays.problem.batteries)
    power_kw, need_kwh, is_unbroken = (
        np.concatenate([np.zeros(batteries), each], dtype=np.float64)
        for each in (cars.power_kw, cars.need_kwh, cars.is_unbroken)
    )
    slot_h, cells, store = arrays.problem.slot_minutes / 60, np.arange(len(arrays.slot)), arrays.store
    whole_slots = np.maximum(np.ceil(need_kwh / np.maximum(power_kw, 1e-9) / slot_h - 1e-7) - 1, 0)
    nth, is_car = cells - arrays.first_cell[store], arrays.is_vehicle[store]
    ahead = np.minimum(whole_slots[store], arrays.cell_count[store] - nth - 1).astype(np.intp)
    extra = {
        "cars": np.flatnonzero(arrays.is_vehicle & (arrays.cell_count > 0)),
        "car_cells": cells[is_car],
        "run_cells": cells[is_unbroken[store] > 0],
        "cells_of": Groups(arrays.first_cell, arrays.cell_count, cells),
        "cells_so_far": Groups(arrays.first_cell[store], nth + 1, cells),
        "cells_ahead": Groups(cells + 1, ahead, cells),
        "mode_kw": power_kw,
        "whole_slots": whole_slots,
        "last_kw": need_kwh / slot_h - whole_slots * power_kw,
    }
    schedule = _EXACT(arrays, deadline, extra)
    if schedule.gap is None:
        raise ValueError("no schedule of on and off was found that serves every car")
    return schedule


def _on_or_off(m: Model) -> None:
    """Each car is on for some whole slots, and then for the one in which it finishes."""
    parameters(m, m.stores, "mode_kw last_kw whole_slots")
    subsets(m, m.stores, "cars")
    subsets(m, m.cells, "car_cells run_cells")
    groups(m, m.stores, "cells_of")
    groups(m, m.cells, "cells_so_far cells_ahead")
    m.finishes, m.is_on = Var(m.car_cells, within=Binary), Var(m.car_cells, within=Binary)

    def mode_power(m: Model, k: int) -> Any:  # (4)
        return m.charge[k] == m.mode_kw[m.store[k]] * m.is_on[k] + m.last_kw[m.store[k]] * m.finishes[k]

    require(
        m,
        m.cars,
        enough_slots=lambda m, s: sum(m.is_on[k] for k in m.cells_of[s]) == m.whole_slots[s],  # (3)
        finishes_once=lambda m, s: sum(m.finishes[k] for k in m.cells_of[s]) == 1,
    )
    require(
        m,
        m.car_cells,
        mode_power=mode_power,
        off_once_finished=lambda m, k: m.is_on[k] + sum(m.finishes[j] for j in m.cells_so_far[k]) <= 1,
    )
    require(m, m.run_cells, one_run=lambda m, k: m.is_on[k] == sum(m.finishes[j] for j in m.cells_ahead[k]))


_EXACT = Optimiser(
    constraints=(*constraints.PHYSICS, constraints.targets, _on_or_off),
    priorities=(*terms.LIMITS, terms.firm_shortfall),
    terms=(terms.energy_cost, terms.wear),  # (15)
)
