"""`GridEnergy`, the metered energy from which every bill and every peak is worked out."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from controller.series.series import HOUR_S, Floats

QUARTER_S = 900
"""The shortest window of a demand charge. Longer windows are made of whole quarter-hours."""


class MeteredQuarter(Protocol):
    """One stored quarter-hour of the grid meter."""

    @property
    def start(self) -> float: ...
    @property
    def imported_kwh(self) -> float: ...
    @property
    def exported_kwh(self) -> float: ...


@dataclass(frozen=True, slots=True)
class GridEnergy:
    """What passed the grid meter between `edges` (UTC seconds).

    An interval's energy counts in the quarter-hour in which the interval starts.
    """

    edges: Floats
    imported_kwh: Floats
    exported_kwh: Floats

    @staticmethod
    def from_power(edges: Floats, grid_kw: Floats) -> "GridEnergy":
        """From the mean power in each interval, which is positive for import."""
        net_kwh = grid_kw * np.diff(edges) / HOUR_S
        return GridEnergy(edges, np.maximum(net_kwh, 0.0), np.maximum(-net_kwh, 0.0))

    @staticmethod
    def from_quarters(quarters: Iterable[MeteredQuarter]) -> "GridEnergy":
        """In time order. The interval before a gap lasts until the gap ends."""
        rows = np.array([(each.start, each.imported_kwh, each.exported_kwh) for each in quarters], float)
        rows = rows.reshape(-1, 3)
        starts, imported_kwh, exported_kwh = rows[rows[:, 0].argsort()].T
        return GridEnergy(np.append(starts, starts.max(initial=0) + QUARTER_S), imported_kwh, exported_kwh)

    @property
    def starts(self) -> Floats:
        return self.edges[:-1]

    def during(self, start: float, end: float) -> "GridEnergy":
        """The intervals that start from `start` until `end`."""
        first, last = self.starts.searchsorted([start, end])
        return GridEnergy(
            self.edges[first : last + 1], self.imported_kwh[first:last], self.exported_kwh[first:last]
        )

    def peak_kw(self) -> float:
        """The highest mean import in any quarter-hour."""
        _, quarter = np.unique(self.starts // QUARTER_S, return_inverse=True)
        return float(np.bincount(quarter, self.imported_kwh).max(initial=0)) * HOUR_S / QUARTER_S
