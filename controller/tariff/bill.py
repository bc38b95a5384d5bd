"""The grid bill: energy bought, energy sold and the demand charge.

The dashboard, the simulator and the back-tests all report money from `make_bill`. Metering adds up the
energy's cost in each control cycle with `energy_cost`, which is the same calculation without the peak.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.series.series import HOUR_S, Floats
from controller.series.zones import to_wall
from controller.site.model import Site

DEMAND_INTERVAL_S = 900
"""The demand charge is paid on the highest mean import in such an interval of the clock."""

LineKind = Literal["bought", "sold", "demand"]


@dataclass(frozen=True, slots=True)
class GridEnergy:
    """What passed the grid meter between `edges` (UTC seconds). No interval may cross a quarter-hour."""

    edges: Floats
    imported_kwh: Floats
    exported_kwh: Floats

    @staticmethod
    def from_power(edges: Floats, grid_kw: Floats) -> "GridEnergy":
        """From the mean power in each interval, which is positive for import."""
        net_kwh = grid_kw * np.diff(edges) / HOUR_S
        return GridEnergy(edges, np.maximum(net_kwh, 0.0), np.maximum(-net_kwh, 0.0))


@dataclass(frozen=True, slots=True)
class BillLine:
    """One line of a bill. A bill may have several lines of one kind."""

    kind: LineKind
    quantity: float
    """In kWh for energy. For a demand charge, the peaks of the billing periods added up, in kW."""
    amount: float
    """In the tariff's currency. Income is negative."""


@dataclass(frozen=True, slots=True)
class Bill:
    """What the supplier charges for some time, line by line."""

    lines: tuple[BillLine, ...]
    peak_kw: float
    """The highest mean import in any demand interval."""

    def amount(self, *kinds: LineKind) -> float:
        """The sum of the lines of these kinds."""
        return sum(line.amount for line in self.lines if line.kind in kinds)


def make_bill(
    site: Site,
    energy: GridEnergy,
    buy_per_kwh: Floats,
    sell_per_kwh: Floats,
    *,
    last_month_at: float = math.inf,
) -> Bill:
    """The bill for `energy`, at one pair of prices for each of its intervals.

    Each calendar month that the intervals touch pays a whole demand charge. Intervals after
    `last_month_at` count in the month of that time, so that a few last hours do not open another month.
    """
    peaks_kw = _monthly_peaks_kw(site, energy, last_month_at)
    lines = (
        BillLine("bought", float(energy.imported_kwh.sum()), energy_cost(energy.imported_kwh, buy_per_kwh)),
        BillLine("sold", float(energy.exported_kwh.sum()), -energy_cost(energy.exported_kwh, sell_per_kwh)),
        BillLine("demand", sum(peaks_kw), site.tariff.demand_charge_per_kw * sum(peaks_kw)),
    )
    return Bill(lines, max(peaks_kw, default=0.0))


def energy_cost(energy_kwh: Floats | float, price_per_kwh: Floats | float) -> float:
    """The cost of one energy at one price, or of several at a price each."""
    return float(np.dot(price_per_kwh, energy_kwh))


def _monthly_peaks_kw(site: Site, energy: GridEnergy, last_month_at: float) -> list[float]:
    if not len(energy.imported_kwh):
        return []
    starts, interval = np.unique(
        energy.edges[:-1] // DEMAND_INTERVAL_S * DEMAND_INTERVAL_S, return_inverse=True
    )
    demand_kw = np.bincount(interval, energy.imported_kwh) * HOUR_S / DEMAND_INTERVAL_S
    months = (
        to_wall(site.zone, np.minimum(starts, last_month_at)).astype("datetime64[s]").astype("datetime64[M]")
    )
    return [float(demand_kw[months == month].max(initial=0.0)) for month in np.unique(months)]
