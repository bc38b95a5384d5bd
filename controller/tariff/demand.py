"""What one demand charge bills: its daily peaks, the demand that follows from them, and the price.

Everything here is in kW. A charge on kVA is converted at its power factor.
"""

import itertools
import math
from collections.abc import Sequence
from datetime import date

import numpy as np

from controller.series.series import DAY_S, HOUR_S, Floats, Mask
from controller.series.zones import to_wall
from controller.site.charges import DemandCharge
from controller.site.model import Site
from controller.site.peak_price import Tier, mean_of_highest
from controller.tariff.calendar import Calendar
from controller.tariff.grid_energy import GridEnergy
from controller.tariff.months import days_of

_EPOCH = date(1970, 1, 1).toordinal()


def period_of(charge: DemandCharge, month: int) -> range:
    """The billing months of the charge's period that holds `month`."""
    if charge.period == "month":
        return range(month, month + 1)
    first = month - (month - charge.first_month + 1) % 12
    return range(first, first + 12)


def counts_at(site: Site, charge: DemandCharge, times: Floats) -> Mask:
    """Which of these times are in the charge's hours."""
    return Calendar(site.tariff).covers(charge.hours, to_wall(site.zone, times))


def price_of(site: Site, charge: DemandCharge, period: range) -> tuple[Tier, ...]:
    """The charge's price for one whole period. A month that is partly in its season pays that part."""
    days = days_of(site, period)
    times = {"day": len(days), "month": len(period), "year": len(period) / 12}
    scale = float(times[charge.prices_per or charge.period])
    if charge.period == "month":
        wall = DAY_S * np.array(days, dtype=np.float64)
        scale *= float(Calendar(site.tariff).in_season(charge.hours, wall).mean())
    per_kw = charge.per_kw or 0.0
    if charge.steps:
        rises = itertools.pairwise([0.0, *(each.amount for each in charge.steps)])
        rows = [
            (each.from_kw, 0.0, high - low) for each, (low, high) in zip(charge.steps, rises, strict=True)
        ]
    elif charge.booked_kw:
        rows = [(0.0, 0.0, per_kw * charge.booked_kw), (charge.booked_kw, charge.excess_per_kw or 0.0, 0.0)]
    else:
        rows = [(0.0, per_kw, 0.0), *((each.from_kw, each.per_kw, 0.0) for each in charge.tiers)]
    factor = charge.power_factor or 1.0
    return tuple(
        Tier(from_kw=round(from_kw * factor, 9), per_kw=rate * scale / factor, step=step * scale)
        for from_kw, rate, step in rows
    )


def typical_per_kw(charge: DemandCharge) -> float:
    """Roughly what one more kW costs for a month, for decisions that need only the size of the price."""
    rates = [charge.per_kw or 0.0, charge.excess_per_kw or 0.0, *(each.per_kw for each in charge.tiers)]
    if charge.steps and charge.steps[-1].from_kw:
        rates.append(charge.steps[-1].amount / charge.steps[-1].from_kw)
    return max(rates) * {"day": 30, "month": 1, "year": 1 / 12}[charge.prices_per or charge.period]


class ChargePeaks:
    """The daily peaks that count for one demand charge: metered ones, and those stated in the site file."""

    def __init__(
        self, site: Site, charge: DemandCharge, metered: Sequence[GridEnergy], last_day: float = math.inf
    ) -> None:
        """Energy after `last_day` counts on that day."""
        self._site, self._charge = site, charge
        window_s = 60 * charge.window_minutes
        starts = np.concatenate([each.starts for each in metered])
        wall = to_wall(site.zone, starts)
        # Windows follow the local clock, but are told apart in UTC: the clock repeats an hour in autumn.
        _, first, window = np.unique((starts - wall % window_s).round(), True, True)
        window_kwh = np.bincount(window, np.concatenate([each.imported_kwh for each in metered]))
        window_kw, wall = window_kwh * HOUR_S / window_s, wall[first]
        days = np.minimum(wall // DAY_S, last_day)
        counts = Calendar(site.tariff).covers(charge.hours, wall)
        self._daily_kw = self._ratchet_daily_kw = self._by_day(days[counts], window_kw[counts])
        if charge.ratchet and charge.ratchet.any_time:
            self._ratchet_daily_kw = self._by_day(days, window_kw)

    def daily_kw(self, months: range) -> dict[int, float]:
        """By day, for the days of these billing months that have a peak."""
        return {day: self._daily_kw[day] for day in days_of(self._site, months) if day in self._daily_kw}

    def floor_kw(self, month: int) -> float:
        """The least demand that is billed: the charge's minimum, or its ratchet."""
        charge = self._charge
        floor_kw = charge.minimum_kw * (charge.power_factor or 1)
        if ratchet := charge.ratchet:
            for earlier in range(month - ratchet.months_back, month):
                if earlier % 12 + 1 in ratchet.months:
                    days = days_of(self._site, range(earlier, earlier + 1))
                    peaks_kw = (self._ratchet_daily_kw.get(day, 0.0) for day in days)
                    earlier_kw = mean_of_highest(peaks_kw, charge.highest_days)
                    floor_kw = max(floor_kw, earlier_kw * ratchet.percent / 100)
        return floor_kw

    def demand_kw(self, month: int) -> float:
        """The demand of the period that holds `month`, up to the end of that month."""
        so_far = range(period_of(self._charge, month).start, month + 1)
        measured_kw = mean_of_highest(self.daily_kw(so_far).values(), self._charge.highest_days)
        return max(measured_kw, self.floor_kw(month))

    def billed_kw(self, month: int) -> float:
        """The demand, or its mean over the charge's `mean_of_months`. Unknown months are left out."""
        earlier = range(month - self._charge.mean_of_months + 1, month)
        months = [month, *(each for each in earlier if self.daily_kw(range(each, each + 1)))]
        return sum(map(self.demand_kw, months)) / len(months)

    def _by_day(self, days: Floats, window_kw: Floats) -> dict[int, float]:
        known, day = np.unique(days.astype(np.intp), return_inverse=True)
        highest_kw = np.zeros(len(known))
        np.maximum.at(highest_kw, day, window_kw)
        found = dict(zip(known.tolist(), highest_kw.tolist(), strict=True))
        for stated in self._site.tariff.peaks_so_far:
            if stated.charge in (None, self._charge.name):
                its_day, its_kw = (
                    stated.day.toordinal() - _EPOCH,
                    stated.kw * (self._charge.power_factor or 1),
                )
                found[its_day] = max(found.get(its_day, 0.0), its_kw)
        return found
