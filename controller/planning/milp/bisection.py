"""Best-first branch and bound on binaries that rise from 0 to 1 once, such as "is back in its band".

A run of such binaries encodes one moment, and fixing one in the middle halves the moments that are left.
A few dozen warm solves of the relaxation then settle what takes HiGHS's general search seconds.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from controller.planning.arrays import Floats, Ints
from controller.planning.milp.relaxation import FEASIBLE, Relaxation

MAX_SPLITS = 150
"""Nodes to branch on. It bounds the effort before HiGHS's own search takes over."""
MAX_LEAVES = 3
"""More nodes than this with every moment settled, and still a gap: other integers are its cause."""


@dataclass(frozen=True, slots=True, order=True)
class Node:
    """Bounds on the rising binaries, and the relaxation's optimum within them."""

    cost: float
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    x: Floats = field(compare=False)


def bisect(
    relaxation: Relaxation,
    columns: Ints,
    root: Floats,
    complete: Callable[[Floats], None],
    is_proved: Callable[[float], bool],
) -> list[Node]:
    """Give the nodes that are left, which together hold every solution.

    `complete` is called with each relaxed solution in which `columns` are whole and fixed. `is_proved` says
    whether a lower bound is close enough to the best solution so far.
    """
    matrix = relaxation.matrix
    waiting = [Node(float(matrix.costs @ root), matrix.lower[columns], matrix.upper[columns], root)]
    leaves: list[Node] = []
    for _ in range(MAX_SPLITS):
        if not waiting or len(leaves) >= MAX_LEAVES or is_proved(waiting[0].cost):
            break
        node = heapq.heappop(waiting)
        values = node.x[columns]
        if (middle := _middle(values)) is None:
            relaxation.bound(columns, values.round(), values.round())
            complete(node.x.copy())
            leaves.append(node)
            continue
        for value in (0, 1):
            lower, upper = node.lower.copy(), node.upper.copy()
            lower[middle] = upper[middle] = value
            relaxation.bound(columns, lower, upper)
            if (x := relaxation.solve()) is not None:
                heapq.heappush(waiting, Node(float(matrix.costs @ x), lower, upper, x))
    relaxation.bound(columns, matrix.lower[columns], matrix.upper[columns])
    return leaves + waiting


def _middle(values: Floats) -> int | None:
    """The middle of the run of fractions that is furthest from whole; None if there is no fraction."""
    distance = np.minimum(values, 1 - values)
    if not len(fractions := np.flatnonzero(distance > FEASIBLE)):
        return None
    ends = np.flatnonzero((np.diff(fractions) > 1) | (np.diff(values[fractions]) < -FEASIBLE))
    run = max(np.split(fractions, ends + 1), key=lambda each: distance[each].sum())
    so_far = distance[run].cumsum()
    return int(run[so_far.searchsorted(so_far[-1] / 2)])
