"""Yao, Damiran and Lim: the highest score, of each car's priority times a preference for the hour's price.

The paper's constraints are the planner's own: (11) `power_balance`, (12 to 14) `grid_limits`, (15, 19 to 21,
23, 27 to 29) `storage`, (16 to 18, 24 to 26) `one_way_stores`, (22, 30) `targets`. On a live site, (30) is
`day_end_threshold`. The score is not money. It rewards charge and discharge alike, so a car that can do both
does so by turns.

Those turns make every binary bind, and 200 cars are then beyond HiGHS. Since only the first slot of a plan is
followed, the nearest slots are exact, and later ones are scored at what taking turns earns on average.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.planning.arrays import Floats
from controller.planning.model import constraints, terms
from controller.planning.model.data import model_data
from controller.planning.model.variables import Model, grid, parameters
from controller.planning.optimiser import Optimiser
from controller.planning.plan import Status
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.strategies.shared.cells import cell_powers, leaves_short
from controller.planning.strategies.shared.day_end import day_end_threshold, missed_threshold, with_day_end
from controller.planning.strategies.yao.blocks import Blocks, can_merge
from controller.planning.strategy import StrategyResult


def priorities(arrays: ProblemArrays) -> tuple[Floats, Floats]:
    """(4 to 6) for each cell, from the present state of charge, as shares of the highest in the same slot.

    A car counts as having at least a slot left, and room for a slot's charge, so that nothing is infinite.
    """
    slot_h = arrays.problem.slot_minutes / 60
    charge_kw = np.maximum(arrays.of_cells("max_charge_kw"), 1e-3)
    room_kwh = np.maximum(arrays.of_cells("max_kwh") - arrays.of_cells("energy_kwh"), charge_kw * slot_h)
    left_h = np.maximum(arrays.departure_h[arrays.store] - arrays.slot * slot_h, slot_h)
    to_charge = room_kwh / (charge_kw * left_h)
    to_discharge = arrays.of_cells("max_discharge_kw") * left_h / room_kwh

    def normalised(weight: Floats) -> Floats:
        highest = np.full(arrays.problem.slots, 1e-12)
        np.maximum.at(highest, arrays.slot, weight)
        return np.asarray(weight / highest[arrays.slot])

    is_car = arrays.is_vehicle[arrays.store]
    return normalised(to_charge * is_car), normalised(to_discharge * is_car)


def dearness(prices: Floats, lowest: float, highest: float) -> Floats:
    """(8, 9), and what (7) leaves of 1. A flat price is neither cheap nor dear."""
    if highest <= lowest:
        return np.full(len(prices), 0.5)
    return np.clip((prices - lowest) / (highest - lowest), 0, 1)


def scores(m: Model) -> None:
    parameters(m, m.cells, "charge_score discharge_score")
    parameters(m, m.slots, "dearness")


def lost_score(m: Model) -> Any:
    """(10, 31), with its sign turned."""
    stores = sum(
        m.hours[k] * (m.charge_score[k] * m.charge[k] + m.discharge_score[k] * m.discharge[k])
        for k in m.cells
    )
    return m.typical_per_kwh * (sum(m.slot_hours[t] * m.dearness[t] * grid(m, t) for t in m.slots) - stores)


def curtailment(m: Model) -> Any:
    """(11) has none, so it must lose more than discharging in the place of PV can score."""
    return m.typical_per_kwh * sum(1.5 * m.slot_hours[t] * m.curtailed[t] for t in m.slots)


_EXACT = Optimiser(
    constraints=(*constraints.PHYSICS, constraints.targets, day_end_threshold, scores),
    priorities=(*terms.LIMITS, terms.firm_shortfall, missed_threshold),
    terms=(lost_score, curtailment, terms.priced_shortfall),
    ties=(terms.sooner, terms.no_waste),
    data=lambda arrays: with_day_end(arrays, model_data(arrays), arrays.problem.settings.yao),
)
_ROUNDED = replace(_EXACT, branches=False)


@dataclass(frozen=True, slots=True)
class Yao:
    """The `yao` strategy. Its fields trade exactness for speed."""

    price_range: tuple[float, float] | None = None
    """The day's lowest and highest price; by default, the horizon's."""
    exact_cells: int = 24
    """Slots are exact until they hold this many cells in which turns would score. The first always is."""
    unmerged_cells: int = 400
    """With more such cells in all, later slots are merged into blocks of hours."""

    def __call__(self, arrays: ProblemArrays, deadline: float) -> StrategyResult:
        buy = np.array(arrays.problem.buy_per_kwh)
        price_range = self.price_range or (buy.min(), buy.max())
        dear, is_car = dearness(buy, *price_range)[arrays.slot], arrays.is_vehicle[arrays.store]
        to_charge, to_discharge = priorities(arrays)
        charge, discharge = np.where(is_car, [to_charge * (1 - dear), to_discharge * dear], [-dear, dear])

        turns = _turn_taking(arrays, charge - dear, discharge + dear) * is_car
        so_far = np.cumsum(np.bincount(arrays.slot[turns > 0], minlength=len(buy)))
        turns *= (so_far[arrays.slot] > self.exact_cells) & (arrays.slot > 0)
        # Time spent on moving energy one way is time lost to taking turns.
        charge -= turns / np.maximum(arrays.of_cells("max_charge_kw"), 1e-9)
        discharge -= turns / np.maximum(arrays.of_cells("max_discharge_kw"), 1e-9)

        def solve(
            optimiser: Optimiser, seen: ProblemArrays, charge: Floats, discharge: Floats
        ) -> StrategyResult:
            of_slots = dearness(np.array(seen.problem.buy_per_kwh), *price_range)
            return optimiser(
                seen, deadline, {"charge_score": charge, "discharge_score": discharge, "dearness": of_slots}
            )

        if so_far[-1] > self.unmerged_cells and can_merge(arrays.problem):
            blocks = Blocks(arrays)
            schedule = solve(_ROUNDED, blocks, blocks.means(charge), blocks.means(discharge))
            cell_kw = cell_powers(blocks, schedule.power_kw)[blocks.cell_of]
            # A block has only the room of its tightest slot, which is too little where power is short.
            if schedule.status is Status.TIME_LIMIT or not leaves_short(arrays, cell_kw):
                return StrategyResult(arrays.averages(cell_kw), status=schedule.status).without_proof()
        is_tiny = np.count_nonzero(arrays.of_cells("max_discharge_kw")) <= self.exact_cells
        schedule = solve(_EXACT if is_tiny else _ROUNDED, arrays, charge, discharge)
        return schedule.without_proof() if turns.any() else schedule


def _turn_taking(arrays: ProblemArrays, charge_score: Floats, discharge_score: Floats) -> Floats:
    """For each cell, what an hour scores at full power each way by turns, ending as full as it began."""
    charge_kw, discharge_kw = arrays.of_cells("max_charge_kw"), arrays.of_cells("max_discharge_kw")
    round_trip = arrays.of_cells("charge_efficiency") * arrays.of_cells("discharge_efficiency")
    charging = discharge_kw / np.maximum(discharge_kw + charge_kw * round_trip, 1e-9)
    score = charge_score * charge_kw * charging + discharge_score * discharge_kw * (1 - charging)
    return np.where(arrays.of_cells("uninterruptible"), 0, np.maximum(score, 0))


STRATEGY = Yao()
