"""The way from a matrix to its optimum, chosen by size."""

from dataclasses import dataclass

import numpy as np

from controller.planning.arrays import Floats
from controller.planning.milp.estimate import estimates
from controller.planning.milp.integers import Integers
from controller.planning.milp.matrix import Matrix
from controller.planning.milp.relaxation import OutOfTimeError
from controller.planning.milp.restriction import Restriction
from controller.planning.milp.search import TOLERANCE, Outcome, Search

MANY_LINKS = 3_000
"""With chains longer than this in all, the simplex method is faster on a restriction than on the whole."""
FREEDOMS = (0.04, 0.08, 0.3)
GOOD_ENOUGH = 0.01
"""A gap that is not worth the minutes that the whole of a large programme takes."""
MAX_AFFORDABLE_LINKS = 8_000


@dataclass(frozen=True, slots=True)
class Weights:
    """The scale of a matrix's priorities."""

    least: float
    """The lightest that still outweighs the terms."""
    total: float
    """What it would weigh to meet none of them."""


def optimise(matrix: Matrix, weights: Weights, deadline: float) -> Outcome:
    integers = Integers(matrix)
    links = matrix.chain_rows.stop - matrix.chain_rows.start
    best = _Best(matrix)
    try:
        if links > MANY_LINKS:
            _restrict(matrix, integers, weights, deadline, best)
            if best.gap <= (TOLERANCE if links <= MAX_AFFORDABLE_LINKS else GOOD_ENOUGH):
                return Outcome(best.x, best.gap, timed_out=False)
    except OutOfTimeError:
        return best.at_deadline()
    outcome = Search(matrix, integers, integers.first_rows(), weights.total, deadline).run(best.x)
    return best.at_deadline() if outcome.timed_out and outcome.gap is None else outcome


@dataclass(slots=True)
class _Best:
    matrix: Matrix
    x: Floats | None = None
    bound: float = -np.inf

    @property
    def gap(self) -> float:
        if self.x is None:
            return np.inf
        return max(float(self.matrix.costs @ self.x - self.bound) / self.matrix.turnover(self.x), 0)

    def offer(self, x: Floats) -> None:
        if self.x is None or self.matrix.costs @ x < self.matrix.costs @ self.x:
            self.x = x

    def at_deadline(self) -> Outcome:
        # Beyond the whole turnover the bound says nothing, as when it leaves out an unmet priority's weight.
        return Outcome(self.x, self.gap if self.gap < 1 else None, timed_out=True)


def _restrict(matrix: Matrix, integers: Integers, weights: Weights, deadline: float, best: _Best) -> None:
    for freedom, guess in zip(FREEDOMS, estimates(matrix, integers, weights.least, deadline), strict=False):
        best.bound = guess.bound
        part = Restriction(matrix, integers, guess, freedom)
        its_integers = Integers(part.matrix)
        active = its_integers.first_rows() | part.active
        outcome = Search(part.matrix, its_integers, active, weights.total, deadline).run(None, branch=False)
        if outcome.x is not None:
            best.offer(part.whole(outcome.x))
        if outcome.timed_out:
            raise OutOfTimeError
        if best.gap <= (TOLERANCE if freedom == FREEDOMS[0] else GOOD_ENOUGH):
            return
