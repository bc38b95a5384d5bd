"""Leaving out a few unreadable cells, so that one broken record does not make a whole file useless."""

from collections.abc import Callable

import numpy as np

from controller.series.series import Mask
from controller.series.tables.column import Column
from controller.series.tables.numbers import is_missing


def few_unreadable(column: Column, is_readable: Callable[[str], bool], max_share: float) -> Mask:
    """Find the rows whose cell is not empty and cannot be read.

    If they are more than `max_share` of all rows, the column itself is misunderstood. Then no row is
    returned, so that the parser stops at the first of them and names the cause.
    """
    rows = column.mask(lambda cell: not is_missing(cell) and not is_readable(cell))
    return rows if rows.sum() <= max_share * len(rows) else np.zeros_like(rows)
