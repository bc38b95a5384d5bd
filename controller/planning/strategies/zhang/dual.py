"""Zhang and Cai's dual decomposition, equations (36) to (45).

Each car moves its own powers against two prices: one for each slot, which keeps the import within its limit,
and one of its own, which sees that it gets its energy.

The paper's tariff is the same in every slot, and so drops out of (36). A real one is not. It is carried by
the slot's price, which leaves each car's step (43) as the paper has it.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from controller.planning.arrays import Floats, Mask, sums
from controller.planning.problem_arrays import ProblemArrays, round_down
from controller.planning.strategies.shared.amend import needed_kwh

ACCURACY_KW = 1e-5
"""A tenth of what the check of a plan lets pass."""
MAX_STEPS = 10_000
"""About half a second for 20 cars. Prices that have not settled by then seldom do."""
_STEPS_PER_TEST = 10
"""Testing whether the prices have settled costs as much as a step, so it is done only this often."""


@dataclass(frozen=True, slots=True)
class Solution:
    """The cars' powers, and the prices at which they were found."""

    cell_kw: Floats
    slot_price: Floats
    car_price: Floats


def by_decomposition(cars: ProblemArrays, deadline: float) -> Floats | None:
    """A power for each cell, with those of the first slot on settings that the chargers have.

    `cars` holds no battery, and has a price that rises. The answer is None if the prices do not settle, as
    when the cars cannot all be served.
    """
    most_kw = cars.of_cells("max_charge_kw")
    free = decompose(cars, np.zeros(len(most_kw)), most_kw, deadline)
    if free is None:
        return None
    is_now = cars.slot == 0
    set_kw = _on_settings(cars, free.cell_kw, is_now)
    if np.allclose(set_kw, free.cell_kw, rtol=0, atol=ACCURACY_KW):
        return set_kw
    rest = decompose(cars, set_kw * is_now, np.where(is_now, set_kw, most_kw), deadline, free)
    return None if rest is None else rest.cell_kw


def decompose(
    cars: ProblemArrays,
    least_kw: Floats,
    most_kw: Floats,
    deadline: float = math.inf,
    start: Solution | None = None,
) -> Solution | None:
    """Solve (36) with each cell's power between these bounds. Prices are in units of 2 a1, which is kW."""
    problem, slot, car, share, hours = cars.problem, cars.slot, cars.store, cars.share, cars.hours
    need_kwh = np.clip(_share_of_need_kwh(cars), *(cars.per_store(kw * hours) for kw in (least_kw, most_kw)))
    other_kw = np.subtract(problem.load_kw, problem.generation_kw)
    import_kw = np.maximum(cars.per_slot(problem.import_limit_kw), other_kw)
    export_kw = cars.per_slot(problem.export_limit_kw)
    buy, sell = _tariff(cars)

    # The paper asks only for a small enough step. These are as large as is sure to converge.
    crowd = np.maximum(sums(slot, share, problem.slots), 1)
    pace = crowd.mean() / 4
    power_step, slot_step = 1 / (crowd[slot] + 2 * pace), pace / crowd
    car_step = pace / np.maximum(cars.per_store(hours), 1e-9)

    start = start or Solution(least_kw, buy, np.full(len(need_kwh), -buy.min()))
    power_kw, slot_price, car_price = start.cell_kw, start.slot_price, start.car_price
    grid_kw = other_kw + sums(slot, power_kw * share, problem.slots)
    missing_kwh = need_kwh - cars.per_store(power_kw * hours)
    for step in range(1, MAX_STEPS + 1):
        last_power_kw, last_grid_kw, last_missing_kwh, last_price = power_kw, grid_kw, missing_kwh, slot_price
        gradient = (np.maximum(grid_kw, 0) + slot_price)[slot] + car_price[car]  # of (40)
        power_kw = _between(power_kw - power_step * gradient, least_kw, most_kw)  # (43)
        grid_kw = other_kw + sums(slot, power_kw * share, problem.slots)
        missing_kwh = need_kwh - cars.per_store(power_kw * hours)
        # (44, 45), looking one step ahead: as printed, two cars can pass energy to and fro for ever.
        car_price = car_price - car_step * (2 * missing_kwh - last_missing_kwh)
        moved = slot_price + slot_step * (2 * grid_kw - last_grid_kw)
        # A slot's price is nothing while PV is curtailed, the selling price while the site exports, the
        # buying price while it imports, and higher at the import limit. The last line alone is (44).
        slot_price = (
            _between(moved + slot_step * export_kw, 0, sell)
            + _between(moved - sell, 0, buy - sell)
            + np.maximum(moved - buy - slot_step * import_kw, 0)
        )
        if step % _STEPS_PER_TEST == 0:
            errors = (
                (power_kw - last_power_kw) / power_step,
                (slot_price - last_price) / slot_step,
                missing_kwh,
            )
            if max(np.abs(each).max(initial=0) for each in errors) < ACCURACY_KW:
                return Solution(power_kw, slot_price, car_price)
            if time.monotonic() > deadline:
                break
    return None


def _between(values: Floats, least: Floats | float, most: Floats) -> Floats:
    """`np.clip`, which on arrays this small takes several times as long."""
    return np.minimum(np.maximum(values, least), most)


def _tariff(cars: ProblemArrays) -> tuple[Floats, Floats]:
    """The prices for buying and selling. Selling counts for no more than buying, so that (36) is convex."""
    problem = cars.problem
    buy = np.array(problem.buy_per_kwh)
    if not np.ptp(buy) and not np.any(problem.export_limit_kw):
        return np.zeros(len(buy)), np.zeros(len(buy))  # The paper's own case, (35).
    unit = 2 * problem.buy_rise_per_kwh_per_kw
    return buy / unit, np.minimum(problem.sell_per_kwh, buy) / unit


def _share_of_need_kwh(cars: ProblemArrays) -> Floats:
    """(39). A car that stays beyond the horizon takes a like share of its energy within it."""
    here_h = cars.per_store(cars.hours)
    return np.asarray(needed_kwh(cars) * here_h / np.maximum(here_h + cars.hours_beyond, 1e-9))


def _on_settings(cars: ProblemArrays, cell_kw: Floats, is_now: Mask) -> Floats:
    """Put the first slot's powers on the chargers' settings, and keep their sum as well as can be.

    A level import often asks less of each car than its charger's minimum. The paper then switches chargers on
    and off. Here some cars get their minimum and the others wait, those that are running first.
    """
    cells = np.flatnonzero(is_now)
    car, hours, share = cars.store[cells], cars.hours[cells], cars.share[cells]
    least_kw, step_kw, most_kw, now_kw = (
        cars.of_stores(name)[car] for name in ("min_charge_kw", "step_kw", "max_charge_kw", "power_now_kw")
    )
    # What it must take now because it cannot take it later, and the most that it has room for.
    later_kwh = most_kw * (cars.per_store(cars.hours) + cars.hours_beyond)[car] - most_kw * hours
    need_kwh = needed_kwh(cars)[car]
    must_kw = (need_kwh - later_kwh) / hours
    room_kwh = (cars.of_stores("max_kwh") - cars.of_stores("energy_kwh")) / cars.of_stores(
        "charge_efficiency"
    )
    top_kw = round_down(room_kwh[car] / hours, least_kw, step_kw, most_kw)

    set_kw, owed_kw = cell_kw.copy(), 0.0
    is_low = cell_kw[cells] < least_kw
    low_kw = float((cell_kw[cells] * share)[is_low].sum())
    for n in np.lexsort((-cell_kw[cells], now_kw <= 0, must_kw <= 0)):
        if not (least_kw[n] or step_kw[n]):
            continue
        if is_low[n]:
            is_on = must_kw[n] > ACCURACY_KW or (need_kwh[n] > 0 and low_kw >= least_kw[n] * share[n] / 2)
            power_kw = min(least_kw[n] * is_on, top_kw[n])
            low_kw -= power_kw * share[n]
        else:
            nearest_kw = cell_kw[cells[n]] + owed_kw + step_kw[n] / 2
            wanted_kw = max(nearest_kw, must_kw[n] + step_kw[n] * (1 - 1e-6), least_kw[n])
            power_kw = float(round_down(np.array(wanted_kw), least_kw[n], step_kw[n], top_kw[n]))
            owed_kw += cell_kw[cells[n]] - power_kw
        set_kw[cells[n]] = power_kw
    return set_kw
