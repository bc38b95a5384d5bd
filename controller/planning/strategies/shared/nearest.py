"""The safe schedule that is nearest to what a method wishes.

A published rule knows nothing of circuits, minimum currents or ramps, and may overstep even the limit that
it does know. Its wish stands where it passes the check. Otherwise as little energy as possible is moved.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import NonNegativeReals, Var

from controller.planning.arrays import Floats
from controller.planning.check import TOLERANCE, violations
from controller.planning.model import constraints, terms
from controller.planning.model.variables import Model, parameters, subsets
from controller.planning.optimiser import Optimiser
from controller.planning.plan import Status
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.replay import Replay
from controller.planning.strategies.shared.cells import leaves_short
from controller.planning.strategy import StrategyResult

_THRIFT = 0.02
"""How much money counts beside distance: enough to choose where moved energy goes."""


def nearest_safe(stays: ProblemArrays, wish_kw: Floats, deadline: float) -> StrategyResult:
    """`wish_kw` holds a power for each cell."""
    if can_stand(stays, wish_kw):
        return StrategyResult(stays.averages(wish_kw))
    most_kw = np.where(
        wish_kw > 0, *(stays.of_stores(f"max_{way}_kw")[stays.store] for way in ("charge", "discharge"))
    )
    size_kw = np.abs(wish_kw)
    is_partial = (size_kw > 0) & (size_kw < most_kw - TOLERANCE)
    # Distance is linear where the wish is at a bound, so only the other cells need a row.
    schedule = _NEAREST(
        stays,
        deadline,
        {
            "partial_cells": np.flatnonzero(is_partial),
            "wish_kw": size_kw,
            "charge_distance": np.where((wish_kw > 0) & ~is_partial, -1.0, 1.0),
            "discharge_distance": np.where((wish_kw < 0) & ~is_partial, -1.0, 1.0),
            "wishes_charge": (wish_kw > 0).astype(float),
        },
    )
    # The optimum of a distance says nothing about the method's own objective.
    status = Status.TIME_LIMIT if schedule.status is Status.TIME_LIMIT else Status.FEASIBLE
    return replace(schedule, status=status, gap=None)


def can_stand(stays: ProblemArrays, wish_kw: Floats) -> bool:
    """Whether these powers pass the check, and leave no store short that could be served."""
    if leaves_short(stays, wish_kw):
        return False
    problem = stays.problem
    replay = Replay(problem, stays.averages(wish_kw), None)
    excess_kw = max((replay.grid_kw - problem.import_limit_kw).max(), replay.ramp_excess_kw())
    return excess_kw <= TOLERANCE and next(violations(replay), None) is None


def _wish(m: Model) -> None:
    parameters(m, m.cells, "wish_kw wishes_charge charge_distance discharge_distance")
    subsets(m, m.cells, "partial_cells")
    m.withheld = Var(m.partial_cells, within=NonNegativeReals)

    def up_to_wish(m: Model, k: int) -> Any:
        given = m.wishes_charge[k] * m.charge[k] + (1 - m.wishes_charge[k]) * m.discharge[k]
        return given + m.withheld[k] >= m.wish_kw[k]

    constraints.require(
        m, m.partial_cells, up_to_wish=up_to_wish, most_withheld=lambda m, k: m.withheld[k] <= m.wish_kw[k]
    )


def _distance(m: Model) -> Any:
    """The energy moved, but for a constant: |power - wish| is power - wish + 2 × what is withheld."""
    flows = sum(
        m.hours[k] * (m.charge_distance[k] * m.charge[k] + m.discharge_distance[k] * m.discharge[k])
        for k in m.cells
    )
    return m.typical_per_kwh * (flows + sum(2 * m.hours[k] * m.withheld[k] for k in m.partial_cells))


_NEAREST = Optimiser(
    constraints=(*constraints.PHYSICS, constraints.targets, _wish),
    priorities=(*terms.LIMITS, terms.firm_shortfall),
    terms=(_distance, terms.priced_shortfall, lambda m: _THRIFT * terms.energy_cost(m)),
    ties=(terms.sooner, terms.no_waste),
)
