"""A mixed-integer linear programme as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from controller.planning.arrays import Floats, Mask


@dataclass(frozen=True)
class Matrix:
    """Minimise `costs @ x`, with `row_lower <= rows @ x <= row_upper` and x within its bounds."""

    families: Mapping[str, slice]
    """The columns of each variable, in the order they were declared."""
    priorities: Floats
    terms: Floats
    ties: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    rows: csr_array
    row_lower: Floats
    row_upper: Floats
    lazy: Mask
    chain_rows: slice = field(default_factory=lambda: slice(0, 0))
    """The links of chains. Each reads: its state, less the state before if any, plus flows, is a constant."""
    chain_states: slice = field(default_factory=lambda: slice(0, 0))
    held_turnover: float = 0
    """Of the variables that a restriction has taken out."""

    @cached_property
    def costs(self) -> Floats:
        return self.priorities + self.terms + self.ties

    def turnover(self, x: Floats) -> float:
        """The terms without their signs. Gaps are shares of this, since the net cost can be near zero."""
        return max(self.held_turnover + float(np.abs(self.terms * x).sum()), 1)
