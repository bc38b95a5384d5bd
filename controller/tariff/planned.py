"""The tariff in the planner's terms: demand charges over a horizon, and the price of the energy tiers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.clock import as_datetime
from controller.planning.problem import PeakCharge, Span
from controller.series.series import Floats
from controller.series.zones import to_wall
from controller.site.charges import DemandCharge
from controller.site.model import Site
from controller.tariff.bill import threshold_kwh
from controller.tariff.calendar import Calendar
from controller.tariff.demand import ChargePeaks, counts_at, period_of, price_of
from controller.tariff.grid_energy import GridEnergy
from controller.tariff.months import day_at, month_at, start_of

_LARGEST = 1e7
"""The most kW or kWh that a problem accepts. A broken meter must not stop planning."""


@dataclass(frozen=True, slots=True)
class ChargePeriod:
    """One period of one demand charge, and the same as an item of `Problem.demand_charges`."""

    charge: DemandCharge
    months: range
    planned: PeakCharge
    """It has no spans if none of its hours are in the horizon."""


def charge_periods(
    site: Site, metered: GridEnergy, now: float, end: float, last_month_at: float = math.inf
) -> Iterator[ChargePeriod]:
    """Each period that the time from `now` until `end` touches. `last_month_at` is as in `make_bill`."""
    first, last = (month_at(site, min(each, last_month_at)) for each in (now, end - 1))
    today = day_at(site, now)
    for charge in site.tariff.all_demand_charges:
        own = metered.during(start_of(site, first - charge.months_remembered), now)
        peaks, window_s = ChargePeaks(site, charge, [own]), 60 * charge.window_minutes
        edges = np.arange(
            round(now - to_wall(site.zone, np.array([now]))[0] % window_s), end + window_s, window_s
        )
        starts = edges[:-1].astype(np.float64)
        counts = counts_at(site, charge, starts)
        for months in dict.fromkeys(period_of(charge, month) for month in range(first, last + 1)):
            tiers = price_of(site, charge, months)
            if not any(each.per_kw or each.step for each in tiers):
                continue
            until = math.inf if last in months else start_of(site, months.stop)
            in_period = counts & (starts >= start_of(site, months.start)) & (starts < until)
            changes = edges[np.flatnonzero(np.diff(in_period, prepend=False, append=False))].reshape(-1, 2)
            daily_kw = {day: min(each, _LARGEST) for day, each in peaks.daily_kw(months).items()}
            today_kw = daily_kw.pop(today, 0.0)
            planned = PeakCharge(
                name=charge.name,
                tiers=tiers,
                window_minutes=charge.window_minutes,
                spans=tuple(Span(start=as_datetime(a), end=as_datetime(b)) for a, b in changes.tolist()),
                highest_days=charge.highest_days,
                peak_so_far_kw=min(peaks.floor_kw(months.start), _LARGEST),
                earlier_days_kw=tuple(sorted(daily_kw.values())[-charge.highest_days :]),
                today_kw=today_kw,
                window_imported_kwh=min(float(own.during(starts[0], now).imported_kwh.sum()), _LARGEST),
            )
            yield ChargePeriod(charge, months, planned)


def tier_extra_per_kwh(site: Site, times: Floats, month_kwh: float) -> Floats:
    """What the energy tiers add to one more kWh at these times, in a month that ends at `month_kwh`.

    The tier that the month ends in sets the price of every further kWh, also early in the month.
    """
    extra_per_kwh, month = np.zeros(len(times)), month_at(site, float(times[0]))
    for tier in site.tariff.energy_tiers:
        if month_kwh > threshold_kwh(site, tier, month):
            counts = Calendar(site.tariff).covers(tier.hours, to_wall(site.zone, times))
            extra_per_kwh += tier.extra_per_kwh * counts
    return extra_per_kwh
