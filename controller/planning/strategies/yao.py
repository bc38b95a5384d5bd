"""Yao, Damiran and Lim: the highest score, of each car's priority times a preference for the hour's price.

The paper's constraints are the planner's own: (11) `power_balance`, (12 to 14) `grid_limits`, (15, 19 to 21,
23, 27 to 29) `storage`, (16 to 18, 24 to 26) `one_way_stores`, (22, 30) `targets`. The score is not money. It
rewards charge and discharge alike, so a car that can do both does so by turns.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.planning.arrays import Floats
from controller.planning.model import constraints, terms
from controller.planning.model.variables import Model, grid, parameters
from controller.planning.optimiser import Optimiser
from controller.planning.stays import Stays
from controller.planning.strategy import Schedule


def priorities(stays: Stays) -> tuple[Floats, Floats]:
    """(4 to 6) for each cell, from the present state of charge, as shares of the highest in the same slot.

    A car counts as having at least one slot left, and room for one slot's charge, so that nothing is infinite.
    """
    slot_h, car = stays.problem.slot_minutes / 60, stays.store
    charge_kw, discharge_kw = (
        np.maximum(stays.of_stores("max_charge_kw"), 1e-3),
        stays.of_stores("max_discharge_kw"),
    )
    room_kwh = np.maximum(stays.of_stores("max_kwh") - stays.of_stores("energy_kwh"), charge_kw * slot_h)[car]
    left_h = np.maximum(stays.departure_h[car] - stays.slot * slot_h, slot_h)

    def normalised(weight: Floats) -> Floats:
        weight, highest = weight * stays.is_vehicle[car], np.full(stays.problem.slots, 1e-12)
        np.maximum.at(highest, stays.slot, weight)
        return weight / highest[stays.slot]

    return normalised(room_kwh / (charge_kw[car] * left_h)), normalised(discharge_kw[car] * left_h / room_kwh)


def dearness(prices: Floats, lowest: float, highest: float) -> Floats:
    """(8, 9), and one less (7). A flat price is neither cheap nor dear."""
    return (
        np.clip((prices - lowest) / (highest - lowest), 0, 1)
        if highest > lowest
        else np.full(len(prices), 0.5)
    )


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


_HIGHEST_SCORE = Optimiser(
    constraints=(*constraints.PHYSICS, constraints.targets, scores),
    priorities=(*terms.LIMITS, terms.firm_shortfall),
    terms=(lost_score, terms.priced_shortfall),
    ties=(terms.sooner, terms.no_waste),
)


@dataclass(frozen=True, slots=True)
class Yao:
    price_range: tuple[float, float] | None = None
    """The day's lowest and highest price; by default, the horizon's."""

    def __call__(self, stays: Stays, deadline: float) -> Schedule:
        buy = np.array(stays.problem.buy_per_kwh)
        of_slots = dearness(buy, *(self.price_range or (buy.min(), buy.max())))
        dear, is_car = of_slots[stays.slot], stays.is_vehicle[stays.store]
        to_charge, to_discharge = priorities(stays)
        extra = {
            "dearness": of_slots,
            "charge_score": np.where(is_car, to_charge * (1 - dear), -dear),
            "discharge_score": np.where(is_car, to_discharge * dear, dear),
        }
        return _HIGHEST_SCORE(stays, deadline, extra)


STRATEGY = Yao()
