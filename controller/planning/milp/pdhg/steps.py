"""The inner loop of PDHG (primal-dual hybrid gradient), with reflection and Halpern averaging.

Plain PDHG needs thousands of steps to carry a change along a chain of energy balances. Here each step solves
the chains' tridiagonal system exactly, so a few hundred steps are enough.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import spttrf, spttrs

from controller.planning.arrays import Floats, Mask
from controller.planning.milp.matrix import Matrix

STEP = 0.7
"""Just under 1 / √2, the most at which the method converges."""
STATE_STEP = 0.25
"""The step of a chain's state compared with that of other variables, each as a share of its range."""
LEAST_NORM = 0.2
"""A share of a row's full norm. Without this floor, the dual of a row of fixed variables would diverge."""


class Rows:
    """The active rows, chains first, with the diagonal preconditioner that scales the steps."""

    def __init__(self, matrix: Matrix, active: Mask) -> None:
        is_chain = np.zeros(len(active), dtype=bool)
        is_chain[matrix.chain_rows] = True
        self.chains = chains = int(is_chain.sum())
        self.numbers = np.concatenate([np.flatnonzero(is_chain), np.flatnonzero(active & ~is_chain)])
        rows = matrix.rows[self.numbers]
        self.entries = rows.tocsc()
        self.can_move = (matrix.upper > matrix.lower) & (
            (np.diff(self.entries.indptr) > 0) | (matrix.costs != 0)
        )

        # Steps so scaled that the chains, and all other rows together, each have a norm of at most 1.
        self._span = np.clip(matrix.upper - matrix.lower, 1e-6, 1e4)
        self._span[matrix.chain_states] *= STATE_STEP
        shared = np.bincount(rows.indices[rows.indptr[chains] :], minlength=len(self._span))
        self.reach = self._span / np.maximum(shared, 1)
        self._squares = self.entries.power(2)
        self.least_norms = np.maximum(LEAST_NORM * self.norms(self.can_move), 1e-6)
        self.off_diagonal = _single(-self.reach[matrix.chain_states][:-1] * ~matrix.chains.is_first[1:])
        """Of the chains' tridiagonal system: neighbouring links share the state between them."""

    def norms(self, moves: Mask) -> Floats:
        of_chains, of_others = (self._squares @ (each * moves) for each in (self.reach, self._span))
        return np.concatenate([of_chains[: self.chains], of_others[self.chains :]])

    def reduced_costs(self, costs: Floats, y: Floats) -> Floats:
        return np.asarray(costs - self.entries.T @ y[self.numbers])


class PdhgRun:
    """The PDHG steps from one restart to the next, in single precision, with some variables fixed."""

    def __init__(self, matrix: Matrix, rows: Rows, x: Floats, is_fixed: Mask) -> None:
        moves = rows.can_move & ~is_fixed
        moves[matrix.chain_states] = True
        self._chains, self._rows = rows.chains, rows.numbers
        self._columns = columns = np.flatnonzero(moves)
        self._matrix = rows.entries[:, columns].astype(np.float32).tocsr()
        self._reach = _single(rows.reach[columns])
        self._norms = _single(np.maximum(rows.norms(moves), rows.least_norms) * (1 + 1e-5))
        self._off_diagonal = rows.off_diagonal

        fixed = rows.entries @ np.where(moves, 0, x)
        self._bounds = [_single(each[columns]) for each in (matrix.lower, matrix.upper)]
        self._sides = [_single(each[rows.numbers] - fixed) for each in (matrix.row_lower, matrix.row_upper)]

    def advance(self, whole_x: Floats, whole_y: Floats, costs: Floats, weight: float, count: int) -> float:
        """Take `count` steps, changing x and y in place. Return the primal weight that balances their moves.

        A larger weight moves the duals faster, and so removes violations sooner. A smaller one lowers the
        cost.
        """
        matrix, transposed, chains = self._matrix, self._matrix.T, self._chains
        (lower, upper), (row_lower, row_upper) = self._bounds, self._sides
        first_x, first_y = _single(whole_x[self._columns]), _single(whole_y[self._rows])
        cost, factors = _single(costs[self._columns]), spttrf(self._norms[:chains], self._off_diagonal)[:2]
        x_step, y_step = self._reach * (STEP / weight), STEP * weight
        row_step = y_step / self._norms[chains:]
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
                y[:chains] + y_step * spttrs(*factors, row_lower[:chains] - activity[:chains])[0]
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
        y_distance = (self._norms * moved**2).sum()
        y_distance += 2 * (self._off_diagonal * moved[: chains - 1] * moved[1:chains]).sum()
        x_distance = (np.square(next_x - first_x) / self._reach).sum()
        return weight if min(x_distance, y_distance) < 1e-9 else float(np.sqrt(y_distance / x_distance))


def _single(values: Floats) -> NDArray[np.float32]:
    return values.astype(np.float32)
