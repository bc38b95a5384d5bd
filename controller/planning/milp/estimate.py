"""A near-optimal point of a large relaxation, and a proof of how near, in time linear in its size.

This is the primal-dual hybrid gradient method, with reflection, Halpern averaging and restarts. Plain, it
needs thousands of steps to pass news along a chain of energy balances. Here each step solves the chains'
tridiagonal system exactly, and a few hundred do.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import spttrf, spttrs

from controller.planning.arrays import Floats, Mask
from controller.planning.milp.integers import Integers
from controller.planning.milp.matrix import Matrix
from controller.planning.milp.relaxation import OutOfTimeError

Singles = NDArray[np.float32]

ACCURACY = 5e-4
"""Of turnover. An estimate may be three times this above the bound, since it is improved afterwards."""
BROKEN = 8
"""The rows that it breaks may be worth this many times as much, since they are mended afterwards."""
MAX_STEPS = 1_000
"""For each estimate."""
LONGEST_RUN = 100
"""Steps between restarts."""
STEP = 0.7
"""Just under 1 / √2, the most at which the method converges."""
LOUD_TIES = 2_000
"""Tie-breaks are too faint to be felt, so they start this many times louder, and fade."""
LOUD_STEPS = 160
WILD_STEPS = 100
"""Until then, a broken row says nothing about the optimum."""
STATE_STEP = 0.25
"""How far a chain's state moves in a step, for its range, beside the other variables."""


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
    active = integers.first_rows()
    x, y = matrix.lower.copy(), np.zeros(len(active))
    method, weight, steps, bound = _Method(matrix, active), 1.0, 0, -np.inf
    accuracy, last = ACCURACY, MAX_STEPS
    while True:
        if time.monotonic() > deadline:
            raise OutOfTimeError
        count = min(max(25, steps // 2), LONGEST_RUN)
        loudness = LOUD_TIES * max(1 - steps / LOUD_STEPS, 0) ** 2
        weight = method.advance(x, y, costs + loudness * matrix.ties, weight, count)
        steps += count
        if steps < WILD_STEPS:
            continue

        reduced_costs = costs - y @ matrix.rows
        bound = max(bound, _bound(matrix, y, reduced_costs))
        activity = matrix.rows @ x
        excess = np.abs(activity - np.clip(activity, matrix.row_lower, matrix.row_upper))
        allowed = accuracy * matrix.turnover(x)
        is_close = costs @ x - bound < 3 * allowed and excess @ np.abs(y) < BROKEN * allowed
        _, conflict = integers.settle(x, matrix.lower, matrix.upper, slack=0.2)
        new = ((matrix.lazy & (excess > 0)) | integers.rows_of(conflict)) & ~active
        # A few stragglers are left to the simplex method, which has to tidy up in any case.
        is_complete = new.sum() <= 0.002 * active.sum()
        if (is_close and is_complete and not loudness) or steps >= last or proves(bound):
            yield Estimate(x.copy(), reduced_costs, active | new, bound)
            accuracy, last = accuracy / 3, steps + MAX_STEPS
        if not is_complete:
            active = active | new
            method = _Method(matrix, active)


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


class _Method:
    """The active rows, chains first, in single precision."""

    def __init__(self, matrix: Matrix, active: Mask) -> None:
        is_chain = np.zeros(len(active), dtype=bool)
        is_chain[matrix.chain_rows] = True
        self._chains = chains = int(is_chain.sum())
        self._rows = np.concatenate([np.flatnonzero(is_chain), np.flatnonzero(active & ~is_chain)])
        rows = matrix.rows[self._rows]
        uses = np.bincount(rows.indices, minlength=len(matrix.lower))
        self._columns = columns = np.flatnonzero(
            (uses > 0) | ((matrix.costs != 0) & (matrix.upper > matrix.lower))
        )
        rows = rows[:, columns]

        # Steps so scaled that the chains, and all other rows together, each have a norm of at most 1.
        reach = np.minimum(matrix.upper - matrix.lower, 1e4)
        reach[matrix.chain_states] *= STATE_STEP
        shared = np.bincount(rows[chains:].indices, minlength=len(columns))
        reach = np.maximum(reach[columns], 1e-6) / np.maximum(shared, 1)
        squares = rows.power(2)
        norms = np.maximum(
            np.concatenate([squares[:chains] @ reach, squares[chains:] @ (reach * shared)]), 1e-6
        )
        beside = rows[: chains - 1].multiply(rows[1:chains]) @ reach
        self._normal = _single(norms * (1 + 1e-5)), _single(beside)
        self._factors = spttrf(self._normal[0][:chains], self._normal[1])[:2]
        self._reach, self._row_reach = _single(reach), _single(1 / norms[chains:])

        self._matrix = rows.astype(np.float32)
        self._bounds = _single(matrix.lower[columns]), _single(matrix.upper[columns])
        self._sides = _single(matrix.row_lower[self._rows]), _single(matrix.row_upper[self._rows])

    def advance(self, whole_x: Floats, whole_y: Floats, costs: Floats, weight: float, count: int) -> float:
        """Move x and y on, in place. Gives the next weight, which keeps the two moving at a like pace."""
        matrix, transposed, chains = self._matrix, self._matrix.T, self._chains
        (lower, upper), (row_lower, row_upper) = self._bounds, self._sides
        first_x, first_y, cost = (
            _single(whole_x[self._columns]),
            _single(whole_y[self._rows]),
            _single(costs[self._columns]),
        )
        x_step, y_step = self._reach * (STEP / weight), STEP * weight
        row_step = self._row_reach * y_step
        x, y, next_y = first_x, first_y, np.empty_like(first_y)
        for done in range(1, count + 1):
            next_x = transposed @ y
            next_x -= cost
            next_x *= x_step
            next_x += x
            np.minimum(np.maximum(next_x, lower, out=next_x), upper, out=next_x)
            x = next_x - x
            x += next_x
            activity = matrix @ x
            next_y[:chains] = (
                y[:chains] + y_step * spttrs(*self._factors, row_lower[:chains] - activity[:chains])[0]
            )
            pushed = activity[chains:] - y[chains:] / row_step
            next_y[chains:] = row_step * (np.clip(pushed, row_lower[chains:], row_upper[chains:]) - pushed)
            keep = done / (done + 1)
            x -= first_x
            x *= keep
            x += first_x
            y = keep * (2 * next_y - y) + (1 - keep) * first_y
        whole_x[self._columns], whole_y[self._rows] = next_x, next_y

        moved = (next_y - first_y).astype(float)
        y_distance = (self._normal[0] * moved**2).sum() + 2 * (
            self._normal[1] * moved[: chains - 1] * moved[1:chains]
        ).sum()
        x_distance = (np.square(next_x - first_x) / self._reach).sum()
        if min(x_distance, y_distance) < 1e-9:
            return weight
        return float(np.sqrt(weight * 1.2 * np.sqrt(y_distance / x_distance)))


def _single(values: Floats) -> Singles:
    return values.astype(np.float32)
