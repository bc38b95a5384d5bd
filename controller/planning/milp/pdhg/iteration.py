"""A near-optimal point of a large relaxation, and a proof of how near, in time linear in its size."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from controller.planning.arrays import Floats, Mask
from controller.planning.milp.integers import Integers
from controller.planning.milp.matrix import Matrix
from controller.planning.milp.pdhg.steps import PdhgRun, Rows
from controller.planning.milp.relaxation import OutOfTimeError

ACCURACY = 1e-3
"""Of turnover. An estimate may be twice this above the bound, since it is improved afterwards."""
BROKEN = 10
"""The rows that it breaks may be worth this many times as much, since they are mended afterwards."""
MAX_STEPS = 1_000
"""For each estimate."""
RUNS = (25, 40, 100)
"""Steps between restarts: in the first two runs, then at least and at most."""
WILD_STEPS = 90
"""Until then, a broken row says nothing about the optimum."""
LOUD_TIES = 2_500
"""Tie-breaks are too faint to be felt, so they start this many times louder, and fade."""
LOUD_STEPS = 170
PRESSED = 0.05
"""A variable sits a run out if its reduced cost holds it to a bound by this, and by its last change too."""
PACE = 0.6
LEAST_WEIGHT = 0.5
"""Weights lean to the light side, where the bound rises soonest."""
POLISH = 6
"""Then two runs at this many times the weight mend most of what the light ones broke."""


@dataclass(frozen=True, slots=True)
class Estimate:
    x: Floats
    reduced_costs: Floats
    active: Mask
    """The rows that turned out to matter."""
    bound: float
    """No solution costs less, however poor the estimate is."""


def estimates(
    matrix: Matrix, integers: Integers, least_weight: float, deadline: float, proves: Callable[[float], bool]
) -> Iterator[Estimate]:
    """Without end, each closer than the last. One comes early if its bound `proves` what is wanted."""
    costs = matrix.terms + matrix.ties + _gentle(matrix, least_weight)
    walk = _Walk(matrix, integers, deadline)
    weight, bound, accuracy, last = 1.0, -np.inf, ACCURACY, MAX_STEPS
    while True:
        loudness = LOUD_TIES * max(1 - walk.steps / LOUD_STEPS, 0) ** 2
        even = walk.run(costs + loudness * matrix.ties, weight)
        weight = max(weight * float(np.clip(np.sqrt(PACE * even / weight), 0.5, 2)), LEAST_WEIGHT)
        if walk.steps < WILD_STEPS:
            continue

        excess, is_complete = walk.take_in_broken_rows()
        reduced_costs = walk.rows.reduced_costs(costs, walk.y)
        before, bound = bound, max(bound, _bound(matrix, walk.y, reduced_costs))
        allowed = accuracy * matrix.turnover(walk.x)
        is_close = (
            bound - before < allowed
            and costs @ walk.x - bound < 2 * allowed
            and excess @ np.abs(walk.y) < BROKEN * allowed
        )
        if (is_close and is_complete and not loudness) or walk.steps >= last or proves(bound):
            prices = walk.y.copy()
            for _ in range(2):
                walk.run(costs, POLISH * weight)
                walk.take_in_broken_rows()
            walk.y = prices
            yield Estimate(walk.x.copy(), reduced_costs, walk.active, bound)
            accuracy, last = accuracy / 3, walk.steps + MAX_STEPS


class _Walk:
    """A point `x` and prices `y` on the rows, on their way to the optimum."""

    def __init__(self, matrix: Matrix, integers: Integers, deadline: float) -> None:
        self._matrix, self._integers, self._deadline = matrix, integers, deadline
        self.active = integers.first_rows()
        self.rows = Rows(matrix, self.active)
        self.x, self.y, self.steps = matrix.lower.copy(), np.zeros(len(self.active)), 0
        self._reduced_costs = np.zeros(len(self.x))

    def run(self, costs: Floats, weight: float) -> float:
        if time.monotonic() > self._deadline:
            raise OutOfTimeError
        matrix, x, (first, shortest, longest) = self._matrix, self.x, RUNS
        before, now = self._reduced_costs, self.rows.reduced_costs(costs, self.y)
        is_pressed = np.abs(now) > PRESSED + np.abs(now - before)
        is_held = is_pressed & (np.abs(x - np.where(now > 0, matrix.lower, matrix.upper)) < 1e-4)
        is_opening = self.steps < 2 * first
        count = first if is_opening else min(max(shortest, self.steps // 8), longest)
        self._reduced_costs, self.steps = now, self.steps + count
        return PdhgRun(matrix, self.rows, x, is_held & (not is_opening)).advance(
            x, self.y, costs, weight, count
        )

    def take_in_broken_rows(self) -> tuple[Floats, bool]:
        """Gives how far each row is broken, and whether so few were new that the rest can be left."""
        matrix, integers = self._matrix, self._integers
        activity = matrix.rows @ self.x
        excess = np.abs(activity - np.clip(activity, matrix.row_lower, matrix.row_upper))
        _, conflict = integers.settle(self.x, matrix.lower, matrix.upper, slack=0.2)
        new = ((matrix.lazy & (excess > 0)) | integers.rows_of(conflict)) & ~self.active
        if new.any():
            self.active = self.active | new
            self.rows = Rows(matrix, self.active)
        return excess, bool(new.sum() <= 0.005 * self.active.sum())


def _gentle(matrix: Matrix, least_weight: float) -> Floats:
    """The priorities in the same order, but no heavier than a gradient method can bear. Never heavier."""
    rank = np.searchsorted(np.unique(matrix.priorities), matrix.priorities)
    return np.minimum(matrix.priorities, least_weight * (1 + rank / 10))


def _bound(matrix: Matrix, y: Floats, reduced_costs: Floats) -> float:
    """Weak duality: it holds for any prices `y` on the rows."""
    rows, columns = y != 0, reduced_costs != 0
    sides = np.where(y > 0, matrix.row_lower, matrix.row_upper)
    ends = np.where(reduced_costs > 0, matrix.lower, matrix.upper)
    return float((y[rows] * sides[rows]).sum() + (reduced_costs[columns] * ends[columns]).sum())
