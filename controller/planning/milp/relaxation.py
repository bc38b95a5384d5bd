"""The linear relaxation in HiGHS. Lazy rows are added only once a solution violates them."""

import time
from typing import Any

import highspy
import numpy as np

from controller.planning.arrays import Floats, Ints, Mask, ranges
from controller.planning.milp.matrix import Matrix

FEASIBLE = 1e-6
"""The feasibility tolerance, in a row's own unit. It is ten times that of HiGHS."""
DEVEX = 1
"""HiGHS's code for Devex pricing. The default pricing computes its weights again whenever rows are added."""
_Status = highspy.HighsModelStatus


class OutOfTimeError(Exception):
    """The deadline has passed. The search catches this, and returns its best solution so far."""


def load(matrix: Matrix, rows: Ints, integer: Mask | None = None, **options: Any) -> Any:
    """A silent, single-threaded HiGHS, which is what makes it repeatable."""
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    (starts, indices, values), width = _entries(matrix, rows), len(matrix.lower)
    by_row, minimise = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    highs.passModel(
        *(width, len(rows), len(values), by_row, minimise, 0),
        *(matrix.costs, matrix.lower, matrix.upper, matrix.row_lower[rows], matrix.row_upper[rows]),
        *(starts, indices, values, np.zeros(width) if integer is None else integer),
    )
    return highs


def _entries(matrix: Matrix, rows: Ints) -> tuple[Ints, Ints, Floats]:
    """Where each row starts, then columns and values. SciPy's own slicing takes ten times as long."""
    starts = matrix.rows.indptr
    counts = starts[rows + 1] - starts[rows]
    _, entries = ranges(starts[rows], counts)
    return np.cumsum(counts) - counts, matrix.rows.indices[entries], matrix.rows.data[entries]


def run(highs: Any, deadline: float, time_share: float = 1) -> Any:
    """HiGHS may take `time_share` of the time that is left."""
    left_s = deadline - time.monotonic()
    if left_s <= 0:
        raise OutOfTimeError
    # HiGHS counts its limit over every run of one instance.
    highs.setOptionValue("time_limit", highs.getRunTime() + time_share * left_s)
    if highs.run() == highspy.HighsStatus.kError:
        # Its threads are shared by the whole process, and it refuses to run if others chose their number.
        highs.setOptionValue("threads", 0)
        highs.run()
    return highs.getModelStatus()


class Relaxation:
    """A linear programme that is solved many times. Each solve is warm-started from the last one's basis."""

    def __init__(self, matrix: Matrix, active: Mask, deadline: float) -> None:
        self.matrix, self.active, self._deadline = matrix, active.copy(), deadline
        self.lower, self.upper = matrix.lower.copy(), matrix.upper.copy()
        self._highs = load(matrix, np.flatnonzero(active), presolve="off")

    def solve(self) -> Floats | None:
        """The optimum, with every lazy row obeyed; None if there is none."""
        matrix = self.matrix
        while True:
            status = run(self._highs, self._deadline)
            if status not in (_Status.kOptimal, _Status.kInfeasible, _Status.kTimeLimit):
                # Numerical trouble, which a fresh start usually avoids.
                self._highs.clearSolver()
                status = run(self._highs, self._deadline)
            self._highs.setOptionValue("simplex_dual_edge_weight_strategy", DEVEX)
            if status == _Status.kTimeLimit:
                raise OutOfTimeError
            if status != _Status.kOptimal:
                return None
            x = np.array(self._highs.getSolution().col_value)
            if not self.activate(matrix.lazy & violated(matrix, x)):
                return x

    def activate(self, rows: Mask) -> bool:
        """Whether any of these rows is new."""
        new = np.flatnonzero(rows & ~self.active)
        if len(new):
            matrix, entries = self.matrix, _entries(self.matrix, new)
            sides = matrix.row_lower[new], matrix.row_upper[new]
            self._highs.addRows(len(new), *sides, len(entries[1]), *entries)
            self.active[new] = True
        return bool(len(new))

    def bound(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self.lower[columns], self.upper[columns] = lower, upper
        self._highs.changeColsBounds(len(columns), columns, lower, upper)


def violated(matrix: Matrix, x: Floats) -> Mask:
    activity: Floats = matrix.rows @ x
    return (activity > matrix.row_upper + FEASIBLE) | (activity < matrix.row_lower - FEASIBLE)
