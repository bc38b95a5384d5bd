"""The linear relaxation inside HiGHS, holding only the rows that have turned out to matter."""

import time
from typing import Any

import highspy
import numpy as np

from controller.planning.arrays import Floats, Ints, Mask
from controller.planning.milp.matrix import Matrix

FEASIBLE = 1e-6
_Status = highspy.HighsModelStatus


class OutOfTimeError(Exception):
    pass


def load(matrix: Matrix, rows: Ints, integer: Mask | None = None, **options: Any) -> highspy.Highs:
    """A silent, single-threaded HiGHS, which is what makes it repeatable."""
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    chosen, columns = matrix.rows[rows], len(matrix.lower)
    highs.passModel(
        *(
            columns,
            len(rows),
            chosen.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            0,
        ),
        *(matrix.costs, matrix.lower, matrix.upper, matrix.row_lower[rows], matrix.row_upper[rows]),
        *(chosen.indptr, chosen.indices, chosen.data, np.zeros(columns) if integer is None else integer),
    )
    return highs


def run(highs: highspy.Highs, deadline: float) -> _Status:
    left_s = deadline - time.monotonic()
    if left_s <= 0:
        raise OutOfTimeError
    # HiGHS counts its limit over every run of one instance.
    highs.setOptionValue("time_limit", highs.getRunTime() + left_s)
    highs.run()
    return highs.getModelStatus()


class Relaxation:
    """Each solve starts from the last one's basis."""

    def __init__(self, matrix: Matrix, active: Mask, deadline: float) -> None:
        self.matrix, self.active, self._deadline = matrix, active.copy(), deadline
        self.lower, self.upper = matrix.lower.copy(), matrix.upper.copy()
        self.solves = 0
        self._highs = load(matrix, np.flatnonzero(active), presolve="off")

    def solve(self) -> Floats | None:
        """The optimum, with every lazy row obeyed; None if there is none."""
        matrix = self.matrix
        while True:
            self.solves += 1
            status = run(self._highs, self._deadline)
            if status == _Status.kTimeLimit:
                raise OutOfTimeError
            if status != _Status.kOptimal:
                return None
            x = np.array(self._highs.getSolution().col_value)
            if not self.activate(matrix.lazy & broken(matrix, x)):
                return x

    def activate(self, rows: Mask) -> bool:
        """Whether any of these rows is new."""
        new = np.flatnonzero(rows & ~self.active)
        if len(new):
            matrix, chosen = self.matrix, self.matrix.rows[new]
            sides = matrix.row_lower[new], matrix.row_upper[new]
            self._highs.addRows(len(new), *sides, chosen.nnz, chosen.indptr, chosen.indices, chosen.data)
            self.active[new] = True
        return bool(len(new))

    def bound(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self.lower[columns], self.upper[columns] = lower, upper
        self._highs.changeColsBounds(len(columns), columns, lower, upper)


def broken(matrix: Matrix, x: Floats) -> Mask:
    activity: Floats = matrix.rows @ x
    return (activity > matrix.row_upper + FEASIBLE) | (activity < matrix.row_lower - FEASIBLE)
