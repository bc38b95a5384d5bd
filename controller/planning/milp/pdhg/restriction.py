"""Build the small programme that is left when most variables are fixed at their PDHG values."""

import numpy as np
from scipy.sparse import csr_array

from controller.planning.arrays import Floats, Mask
from controller.planning.milp.matrix import Matrix
from controller.planning.milp.relaxation import FEASIBLE


class Restriction:
    """A matrix with its fixed variables taken out. `whole` maps its solution back to the full programme."""

    def __init__(self, whole: Matrix, x: Floats, free: Mask) -> None:
        """What is not `free` is fixed at its value in `x`."""
        chains, free = whole.chains, free.copy()
        # Where every flow of a link is fixed, its state is the one before plus a constant.
        self._offset = offset = np.where(free, 0, x)
        offset[whole.chain_states] = 0
        gain = (whole.row_lower - whole.rows @ offset)[whole.chain_rows]
        is_own = chains.is_first.copy()
        is_own[chains.link[free[chains.flows]]] = True
        owner = np.maximum.accumulate(np.where(is_own, np.arange(len(gain)), 0))
        total = np.cumsum(gain)
        offset[whole.chain_states] = total - total[owner]
        free[whole.chain_states] = is_own
        number = np.cumsum(free) - 1
        moves = free.copy()
        moves[whole.chain_states] = True
        columns, size = np.flatnonzero(moves), int(free.sum())
        self._spread = csr_array((np.ones(len(columns)), (columns, number[columns])), shape=(len(x), size))

        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        np.maximum.at(lower, number[columns], (whole.lower - offset)[columns])
        np.minimum.at(upper, number[columns], (whole.upper - offset)[columns])
        rows, fixed = whole.rows @ self._spread, whole.rows @ offset
        # An empty row that is violated stays, to make the programme infeasible.
        is_violated = (fixed > whole.row_upper + FEASIBLE) | (fixed < whole.row_lower - FEASIBLE)
        kept = np.flatnonzero((np.diff(rows.indptr) > 0) | is_violated)
        before = np.concatenate([[0], number + 1])
        self.rows = kept
        """Of the whole programme, those that this one has."""
        self.matrix = Matrix(
            families={name: slice(before[at.start], before[at.stop]) for name, at in whole.families.items()},
            priorities=whole.priorities @ self._spread,
            terms=whole.terms @ self._spread,
            ties=whole.ties @ self._spread,
            lower=lower,
            upper=upper,
            integer=whole.integer[free],
            rows=rows[kept],
            row_lower=(whole.row_lower - fixed)[kept],
            row_upper=(whole.row_upper - fixed)[kept],
            lazy=whole.lazy[kept],
            fixed_turnover=whole.turnover(offset),
        )

    def whole(self, x: Floats) -> Floats:
        return np.asarray(self._offset + self._spread @ x)
