"""The grid bill: energy bought and sold, energy tiers, demand charges and fixed charges, month by month.

`wattyard bill`, the dashboard, the simulator and the back-tests all report money from `make_bill`. Metering
adds up the energy's cost in each control cycle with `energy_cost`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.series.series import DAY_S, Floats
from controller.series.zones import to_wall
from controller.site.charges import DemandCharge, EnergyTier
from controller.site.model import Site
from controller.site.peak_price import peak_cost
from controller.tariff.calendar import Calendar
from controller.tariff.demand import ChargePeaks, period_of, price_of
from controller.tariff.grid_energy import GridEnergy
from controller.tariff.months import days_of, first_day, month_at, month_name, start_of

_MOST_PRICE_LINES = 12
"""A month with more different prices than this, as on a dynamic tariff, has its energy on one line."""

LineKind = Literal["bought", "sold", "tier", "demand", "fixed", "minimum"]
ENERGY: tuple[LineKind, ...] = ("bought", "sold", "tier")
FIXED: tuple[LineKind, ...] = ("fixed", "minimum")


@dataclass(frozen=True, slots=True)
class BillLine:
    """One line of one month's bill."""

    month: str
    """The calendar month in which the billing month begins, such as "2018-07"."""
    kind: LineKind
    name: str
    quantity: float
    unit: str
    amount: float
    """In the tariff's currency. Income is negative."""


@dataclass(frozen=True, slots=True)
class Bill:
    """What the supplier charges for some time, line by line."""

    lines: tuple[BillLine, ...]
    peak_kw: float
    """The highest mean import in any quarter-hour."""

    def amount(self, *kinds: LineKind) -> float:
        """The sum of the lines of these kinds, or of all lines."""
        return math.fsum(line.amount for line in self.lines if line.kind in kinds or not kinds)


def make_bill(
    site: Site,
    energy: GridEnergy,
    buy_per_kwh: Floats,
    sell_per_kwh: Floats,
    *,
    earlier: GridEnergy | None = None,
    last_month_at: float = math.inf,
) -> Bill:
    """The bill for `energy`, at one pair of prices for each of its intervals.

    Each billing month that the intervals touch pays whole demand charges. `earlier` is not billed, but its
    peaks count for yearly periods, ratchets and means of months. Intervals after `last_month_at` count in the
    month of that time, so that a few last hours do not open another month.
    """
    if not len(starts := energy.starts):
        return Bill((), 0.0)
    first, last = (month_at(site, min(float(each), last_month_at)) for each in starts[[0, -1]])
    metered = [energy] if earlier is None else [earlier, energy]
    last_day = first_day(site, last + 1) - 1
    peaks = [(each, ChargePeaks(site, each, metered, last_day)) for each in site.tariff.all_demand_charges]
    lines: list[BillLine] = []
    for month in range(first, last + 1):
        span = start_of(site, month), start_of(site, month + 1) if month < last else math.inf
        own, its = energy.during(*span), slice(*starts.searchsorted(span))
        if not len(own.starts):
            continue
        month_lines = [
            *_energy_lines(month, "bought", own.imported_kwh, buy_per_kwh[its]),
            *_energy_lines(month, "sold", own.exported_kwh, -sell_per_kwh[its]),
            *_tier_lines(site, month, own),
            *(line for charge, found in peaks for line in _demand_lines(site, month, charge, found)),
        ]
        lines += [*month_lines, *_fixed_lines(site, month, own, sum(each.amount for each in month_lines))]
    return Bill(tuple(lines), energy.peak_kw())


def energy_cost(energy_kwh: Floats | float, price_per_kwh: Floats | float) -> float:
    """The cost of one energy at one price, or of several at a price each."""
    return float(np.dot(price_per_kwh, energy_kwh))


def threshold_kwh(site: Site, tier: EnergyTier, month: int) -> float:
    """The energy of a billing month above which the tier applies."""
    return tier.from_kwh * (len(days_of(site, range(month, month + 1))) if tier.per == "day" else 1)


def _energy_lines(month: int, kind: LineKind, energy_kwh: Floats, per_kwh: Floats) -> Iterator[BillLine]:
    """One line for each price, as on a supplier's time-of-use bill."""
    rounded = per_kwh.round(9)
    prices = np.unique(rounded[energy_kwh > 0])
    groups = [rounded == each for each in prices] if len(prices) <= _MOST_PRICE_LINES else [energy_kwh > 0]
    for group in groups:
        amount = energy_cost(energy_kwh[group], per_kwh[group])
        yield BillLine(
            month_name(month), kind, f"energy {kind}", float(energy_kwh[group].sum()), "kWh", amount
        )


def _tier_lines(site: Site, month: int, energy: GridEnergy) -> Iterator[BillLine]:
    total_kwh = float(energy.imported_kwh.sum())
    for tier in site.tariff.energy_tiers:
        if total_kwh > (from_kwh := threshold_kwh(site, tier, month)):
            counts = Calendar(site.tariff).covers(tier.hours, to_wall(site.zone, energy.starts))
            if above_kwh := float(energy.imported_kwh[counts].sum()) * (1 - from_kwh / total_kwh):
                name = f"energy above {from_kwh:,.0f} kWh"
                yield BillLine(
                    month_name(month), "tier", name, above_kwh, "kWh", above_kwh * tier.extra_per_kwh
                )


def _demand_lines(site: Site, month: int, charge: DemandCharge, peaks: ChargePeaks) -> Iterator[BillLine]:
    """A yearly charge bills each month for what it has added to the year's charge."""
    period = period_of(charge, month)
    tiers, billed_kw = price_of(site, charge, period), peaks.billed_kw(month)
    if not any(each.per_kw or each.step for each in tiers):
        return  # It is out of season.

    def line(name: str, power_kw: float, amount: float) -> BillLine:
        quantity, unit = (power_kw / charge.power_factor, "kVA") if charge.power_factor else (power_kw, "kW")
        return BillLine(month_name(month), "demand", name, quantity, unit, amount)

    amount = peak_cost(tiers, billed_kw)
    if charge.booked_kw:
        booked_kw, booked_cost = tiers[1].from_kw, tiers[0].step
        yield line(f"{charge.name}, booked", booked_kw, booked_cost)
        yield line(f"{charge.name}, excess", max(0.0, billed_kw - booked_kw), amount - booked_cost)
    else:
        yield line(charge.name, billed_kw, amount)
    if peaks.daily_kw(range(period.start, month)):
        before_kw = peaks.billed_kw(month - 1)
        yield line(f"{charge.name}, billed in earlier months", before_kw, -peak_cost(tiers, before_kw))


def _fixed_lines(site: Site, month: int, energy: GridEnergy, other_lines: float) -> Iterator[BillLine]:
    """An amount for each day is paid from the first day of `energy` to its last."""
    first, last = to_wall(site.zone, energy.starts[[0, -1]]) // DAY_S
    times = {"day": float(last - first + 1), "month": 1.0, "year": 1 / 12}
    total = other_lines
    for each in site.tariff.fixed_charges:
        total += (amount := each.amount * times[each.per])
        yield BillLine(month_name(month), "fixed", each.name, times[each.per], each.per, amount)
    if (least := site.tariff.minimum_bill) and (missing := least.amount * times[least.per] - total) > 0:
        yield BillLine(month_name(month), "minimum", "up to the minimum bill", 1.0, "month", missing)
