"""The small programme that is left when most flows are held where an estimate put them."""

import numpy as np
from scipy.sparse import csr_array

from controller.planning.arrays import Floats, Ints, Mask, sums
from controller.planning.milp.estimate import Estimate
from controller.planning.milp.integers import Integers
from controller.planning.milp.matrix import Matrix
from controller.planning.milp.relaxation import FEASIBLE

NEAR = 0.003
"""Of a variable's range: this close to a bound is at it."""
GOLDEN = (5**0.5 - 1) / 2


class Restriction:
    """The whole programme's x is `offset`, plus a variable of this one wherever it has one."""

    def __init__(self, whole: Matrix, integers: Integers, estimate: Estimate, freedom: float) -> None:
        """`freedom` is roughly the share of the undecided flows that stay free."""
        chains = whole.rows[whole.chain_rows].tocoo()
        is_flow = (chains.col < whole.chain_states.start) | (chains.col >= whole.chain_states.stop)
        flows, link = chains.col[is_flow], chains.row[is_flow]
        is_first = np.bincount(chains.row[~is_flow], minlength=chains.shape[0]) < 2

        x, margin = estimate.x.copy(), NEAR * np.nan_to_num(whole.upper - whole.lower, posinf=0)
        at_lower, at_upper = x <= whole.lower + margin, x >= whole.upper - margin
        x[flows] = np.select([at_lower, at_upper], [whole.lower, whole.upper], x)[flows]
        values, conflict = integers.settle(x, whole.lower, whole.upper)
        x[integers.columns] = values

        free = whole.upper > whole.lower
        touches = (at_lower | at_upper)[whole.chain_states]
        stretch = np.cumsum(is_first | (np.roll(touches, 1) & ~touches))[link]
        free[flows] &= _chosen(whole, estimate, x, flows, stretch, freedom)
        free[whole.rows[np.flatnonzero(integers.rows_of(conflict))].indices] = True
        free[_menders(whole, estimate, x, flows, freedom)] = True
        free &= whole.upper > whole.lower
        # An integer is held too, unless one of its rows has something else that can move.
        is_loose = (abs(whole.rows) @ (free & ~whole.integer)) > 0
        is_held = ~(integers.touched_by(is_loose) | integers.entangled | conflict)
        free[integers.columns[is_held]] = False

        # Where every flow of a link is held, its state is the one before plus a constant.
        self._offset = offset = np.where(free, 0, x)
        offset[whole.chain_states] = 0
        gain = whole.row_lower[whole.chain_rows] - chains @ offset
        is_own = is_first | (sums(link, free[flows], len(gain)) > 0)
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
        rows, held = whole.rows @ self._spread, whole.rows @ offset
        # An empty row that is broken stays, to make the programme infeasible.
        is_broken = (held > whole.row_upper + FEASIBLE) | (held < whole.row_lower - FEASIBLE)
        kept = np.flatnonzero((np.diff(rows.indptr) > 0) | is_broken)
        before = np.concatenate([[0], number + 1])
        self.active: Mask = estimate.active[kept]
        self.matrix = Matrix(
            families={name: slice(before[at.start], before[at.stop]) for name, at in whole.families.items()},
            priorities=whole.priorities @ self._spread,
            terms=whole.terms @ self._spread,
            ties=whole.ties @ self._spread,
            lower=lower,
            upper=upper,
            integer=whole.integer[free],
            rows=rows[kept],
            row_lower=(whole.row_lower - held)[kept],
            row_upper=(whole.row_upper - held)[kept],
            lazy=whole.lazy[kept],
            held_turnover=whole.turnover(offset),
        )

    def whole(self, x: Floats) -> Floats:
        return np.asarray(self._offset + self._spread @ x)


def _menders(whole: Matrix, estimate: Estimate, x: Floats, flows: Ints, freedom: float) -> Ints:
    """For each broken limit, the cheapest flows that between them can mend it a few times over."""
    activity = whole.rows @ x
    excess = activity - np.clip(activity, whole.row_lower, whole.row_upper)
    excess[whole.chain_rows] = 0
    broken = np.flatnonzero(np.abs(excess) > FEASIBLE)
    entries = whole.rows[broken][:, flows].tocoo()
    row, column, push = entries.row, flows[entries.col], entries.data * np.sign(excess[broken])[entries.row]
    relief = push * (x[column] - np.where(push > 0, whole.lower[column], whole.upper[column]))
    order = np.lexsort((np.abs(estimate.reduced_costs[column]) + 0.01 * (column * GOLDEN % 1), row))
    row, column, relief = row[order], column[order], relief[order]
    earlier = np.cumsum(relief) - relief
    earlier -= earlier[np.searchsorted(row, row)]
    return np.asarray(column[(relief > 0) & (earlier < np.abs(excess[broken])[row] * 100 * freedom)])


def _chosen(whole: Matrix, estimate: Estimate, x: Floats, flows: Ints, stretch: Ints, freedom: float) -> Mask:
    """An even sample of the flows that the estimate is unsure of, and enough to mend every stretch.

    A stretch of a chain runs from one time its state touches a bound to the next.
    """
    lower, upper, value = whole.lower[flows], whole.upper[flows], x[flows]
    room = np.minimum(value - lower, upper - value) / (upper - lower + 1e-12)
    doubt = np.abs(estimate.reduced_costs[flows])
    draw = np.arange(len(flows)) * GOLDEN % 1
    chosen: Mask = ((room > 0) | (doubt < 0.02 * freedom)) & (draw < freedom)
    # In each stretch: the one with most room, the cheapest to start, and the cheapest to ease off.
    starts = np.flatnonzero(np.diff(stretch, prepend=-1))
    for is_kind, measure in ((room > 0, -room), (value == lower, doubt), (value == upper, doubt)):
        score = np.where(is_kind & (upper > lower), measure + 1e-6 * draw, np.nan)
        chosen |= score == np.repeat(np.fmin.reduceat(score, starts), np.diff(starts, append=len(score)))
    return chosen
