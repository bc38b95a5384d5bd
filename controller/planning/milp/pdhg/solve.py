"""Solve a large programme: PDHG comes near the optimum, most variables are fixed, and simplex does the rest."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from controller.planning.arrays import Floats, Mask
from controller.planning.milp.integers import Integers
from controller.planning.milp.matrix import Matrix, Weights
from controller.planning.milp.pdhg.iteration import Estimate, estimates
from controller.planning.milp.pdhg.restriction import Restriction
from controller.planning.milp.pdhg.variable_fixing import Doubt
from controller.planning.milp.relaxation import FEASIBLE, OutOfTimeError
from controller.planning.milp.search import TOLERANCE, Search, SearchResult

FREEDOMS = (0.007, 0.04, 0.3)
"""For each estimate in turn, the share of its undecided flows that the simplex method may move."""
SECOND_CHANCES = 2
STERN = 5
"""Times the least weight: enough for small differences in losses to outweigh differences in price."""
GOOD_ENOUGH = 0.005
"""A gap that is not worth another estimate, let alone the minutes that the whole programme takes."""


def solve_with_pdhg(matrix: Matrix, integers: Integers, weights: Weights, deadline: float) -> SearchResult:
    """A feasible solution and its proved gap. The result has no `x` if none was found."""
    return _Approximation(matrix, integers, weights, deadline).run()


class _Approximation:
    def __init__(self, matrix: Matrix, integers: Integers, weights: Weights, deadline: float) -> None:
        self._matrix, self._integers, self._weights, self._deadline = matrix, integers, weights, deadline
        self._best: Floats | None = None
        self._bound, self._priorities_bound = -np.inf, 0.0

    def run(self) -> SearchResult:
        timed_out = False
        try:
            self._improve()
        except OutOfTimeError:
            timed_out = True
        if self._best is None:
            return SearchResult(None, None, timed_out=timed_out)
        if (gap := self._gap(self._best)) <= TOLERANCE or not self._is_short(self._best):
            return SearchResult(self._best, gap, is_optimal=gap <= TOLERANCE, timed_out=timed_out)
        # Only the priorities have a bound of their own, so the cost is not proved.
        return SearchResult(self._best, self._priorities_gap(), timed_out=timed_out)

    def _improve(self) -> None:
        matrix, integers = self._matrix, self._integers
        for freedom, guess in zip(FREEDOMS, self._estimates(matrix, self._proves), strict=False):
            self._bound = guess.bound
            if self._proves(guess.bound):
                return
            rounding_gap = self._finish(matrix, guess, freedom)
            if self._best is None:
                continue
            if rounding_gap > TOLERANCE:
                # The estimate leant on fractions that had to go. Estimate again with their rounded values.
                rounded = integers.columns[integers.touched_by(guess.active)]
                lower, upper = matrix.lower.copy(), matrix.upper.copy()
                lower[rounded] = upper[rounded] = self._best[rounded]
                settled = replace(matrix, lower=lower, upper=upper)
                self._finish(settled, next(self._estimates(settled)), FREEDOMS[1])
            if self._is_short(guess.x):
                self._ration()
                return
            enough = TOLERANCE if freedom == FREEDOMS[0] else GOOD_ENOUGH
            if self._gap(self._best) - rounding_gap <= enough:
                return

    def _proves(self, bound: float) -> bool:
        x = self._best
        return x is not None and bool(self._matrix.costs @ x - bound <= TOLERANCE * self._matrix.turnover(x))

    def _estimates(
        self, matrix: Matrix, proves: Callable[[float], bool] = lambda _: False
    ) -> Iterator[Estimate]:
        return estimates(matrix, self._integers, self._weights.least, self._deadline, proves)

    def _finish(self, matrix: Matrix, guess: Estimate, freedom: float) -> float:
        """Solve what the estimate leaves in doubt. Gives the gap that is due to rounding integers."""
        is_short = self._is_short(guess.x)
        doubt = Doubt(matrix, self._integers, guess, freedom, is_short=is_short)
        outcome = self._solve(matrix, doubt, guess.active)
        for _ in range(SECOND_CHANCES):
            if outcome.x is None or is_short or self._proves(self._bound):
                break
            # A priority that the estimate met can go unmet only because too much was held.
            is_unmet = (matrix.priorities > 0) & (outcome.x > guess.x + FEASIBLE)
            if not is_unmet.any():
                break
            doubt.free_chains_of(is_unmet)
            outcome = self._solve(matrix, doubt, guess.active)
        return outcome.gap or 0

    def _solve(self, matrix: Matrix, doubt: Doubt, active: Mask) -> SearchResult:
        part = Restriction(matrix, doubt.x, doubt.movable())
        integers = Integers(part.matrix)
        rows = integers.first_rows() | active[part.rows]
        outcome = Search(part.matrix, integers, rows, self._weights.total, self._deadline).run(
            None, branch=False
        )
        if outcome.x is not None:
            outcome = replace(outcome, x=(x := part.whole(outcome.x)))
            if self._best is None or self._matrix.costs @ x < self._matrix.costs @ self._best:
                self._best = x
        if outcome.timed_out:
            raise OutOfTimeError
        return outcome

    def _ration(self) -> None:
        """The gentle priorities made a shortage fair. Bound it, and if it could be much less, make it so."""
        matrix, nothing = self._matrix, np.zeros(len(self._matrix.costs))
        unit = float(np.median(matrix.priorities[matrix.priorities > 0])) / self._weights.least
        alone = replace(matrix, priorities=nothing, terms=matrix.priorities / unit, ties=nothing)
        self._priorities_bound = max(next(self._estimates(alone)).bound * unit, 0)
        if self._priorities_gap() > TOLERANCE / 3:
            to_scale = np.maximum(STERN * alone.terms, np.minimum(matrix.priorities, self._weights.least))
            stern = replace(matrix, priorities=nothing, terms=matrix.terms + to_scale)
            self._finish(matrix, next(self._estimates(stern)), FREEDOMS[1])

    def _priorities_gap(self) -> float:
        assert self._best is not None
        unmet = float(self._matrix.priorities @ self._best)
        return max(unmet - self._priorities_bound, 0) / max(float(self._weights.total), unmet)

    def _is_short(self, x: Floats) -> bool:
        return bool(self._matrix.priorities @ x > 1e-4 * self._weights.total)

    def _gap(self, x: Floats) -> float:
        return max(float(self._matrix.costs @ x - self._bound) / self._matrix.turnover(x), 0)
