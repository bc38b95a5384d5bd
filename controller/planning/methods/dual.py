"""Zhang and Cai's dual decomposition, equations (36) to (45).

Each car moves its own powers against two prices: one for each slot, which keeps the import within its
limit, and one of its own, which sees that it gets its energy. Like the paper, it has no battery and takes
the price to be the same in every slot.
"""

from dataclasses import dataclass

import numpy as np

from controller.planning.arrays import Floats, sums
from controller.planning.methods.amend import needed_kwh
from controller.planning.methods.nearest import nearest_safe
from controller.planning.stays import Stays
from controller.planning.strategy import Schedule

ACCURACY_KW = 1e-5
MAX_STEPS = 20_000


@dataclass(frozen=True, slots=True)
class Agreement:
    cell_kw: Floats
    steps: int
    """`MAX_STEPS` if the prices never settled, as when the cars cannot all be served."""


def decompose(stays: Stays) -> Agreement:
    problem, slot, car, share, hours = stays.problem, stays.slot, stays.store, stays.share, stays.hours
    if problem.batteries:
        raise ValueError("the dual decomposition has no battery")
    most_kw = stays.of_stores("max_charge_kw")[car]
    need_kwh = np.minimum(needed_kwh(stays), stays.per_store(most_kw * hours))
    other_kw = np.subtract(problem.load_kw, problem.generation_kw)
    limit_kw = np.maximum(stays.per_slot(problem.import_limit_kw), other_kw)

    # The paper asks only for a small enough step. These are as large as is sure to converge.
    crowd = np.maximum(sums(slot, share, problem.slots), 1)
    pace = crowd.mean() / 4
    power_step, slot_step = 1 / (crowd[slot] + 2 * pace), pace / crowd
    car_step = pace / np.maximum(stays.per_store(hours), 1e-9)

    power_kw, slot_price, car_price = np.zeros(len(slot)), np.zeros(problem.slots), np.zeros(len(need_kwh))
    grid_kw, missing_kwh = other_kw, need_kwh
    for step in range(MAX_STEPS):
        # (43), with the gradient of (40) in units of 2 a1, which the optimum does not depend on.
        gradient = (np.maximum(grid_kw, 0) + slot_price)[slot] + car_price[car]
        before = power_kw, grid_kw, missing_kwh
        power_kw = np.clip(power_kw - power_step * gradient, 0, most_kw)
        grid_kw = other_kw + sums(slot, power_kw * share, problem.slots)
        missing_kwh = need_kwh - stays.per_store(power_kw * hours)
        # (44, 45), looking one step ahead: as printed, two cars can pass energy to and fro for ever.
        slot_price = np.maximum(slot_price + slot_step * (2 * grid_kw - before[1] - limit_kw), 0)
        car_price -= car_step * (2 * missing_kwh - before[2])
        errors = np.abs(power_kw - before[0]) / power_step, np.abs(missing_kwh), grid_kw - limit_kw
        if max(each.max(initial=0) for each in errors) < ACCURACY_KW:
            return Agreement(power_kw, step + 1)
    return Agreement(power_kw, MAX_STEPS)


def by_decomposition(stays: Stays, deadline: float) -> Schedule:
    return nearest_safe(stays, decompose(stays).cell_kw, deadline)
