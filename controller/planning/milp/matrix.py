"""A mixed-integer linear programme as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from controller.planning.arrays import Floats, Ints, Mask


@dataclass(frozen=True, slots=True)
class Matrix:
    """Minimise `(terms + priorities) @ x` with `row_lower <= rows @ x <= row_upper` and x within bounds."""

    families: Mapping[str, slice]
    """The columns of each variable, in the order they were declared."""
    terms: Floats
    priorities: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    rows: csr_array
    row_lower: Floats
    row_upper: Floats
    lazy: Mask

    @classmethod
    def of(
        cls,
        families: Mapping[str, slice],
        objective: tuple[Floats, Floats],
        columns: tuple[Floats, Floats, Mask],
        sides: tuple[Floats, Floats, Mask],
        entries: tuple[Ints, Ints, Floats],
    ) -> Self:
        (lower, upper, _), (row, column, value) = columns, entries
        kept = (np.abs(value) > 1e-9) & ((lower != 0) | (upper != 0))[column]
        rows = csr_array((value[kept], (row[kept], column[kept])), shape=(len(sides[0]), len(lower)))
        return cls(families, *objective, *columns, rows, *sides)

    @property
    def costs(self) -> Floats:
        return self.terms + self.priorities
