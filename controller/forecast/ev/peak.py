"""The peak import to aim at this month, where the tariff has only `demand_charge_per_kw`.

A plan sees one day, and the demand charge is paid once for thirty. So the last weeks are replayed
at the coming prices: a kW more is worth having while it would save more, over the rest of the month,
than it costs. It saves by moving energy into cheaper hours, and by leaving fewer drivers short.
`stacked_peaks.py` does the same for every other tariff.
"""

import math

import numpy as np

from controller.forecast.ev.stays import StayHistory, spans_days
from controller.forecast.power.history import BIN_S, PowerHistory
from controller.series.series import DAY_S, HOUR_S, Floats, Mask
from controller.site.model import Site
from controller.tariff.price_book import PriceBook

MARGIN = 0.2
"""The replay has hindsight, so the target is raised by this × √(peak × one charger's power)."""
_BATTERY_SHARE = 0.5
"""Of its energy, what is counted on for the peak: it also trades, and is not always full in time."""
_DAYS = 28
"""Days of history that are replayed: four of each weekday."""
_MOST_CARS = 2_500
"""A site with more than this in four weeks has told enough in fewer."""
_FEWEST_DAYS = 7
"""A peak that is too low can be raised tomorrow, but one that is too high is paid for. So there is no aim
until each day of the week has been seen."""
_MOST_KW = _MOST_PER_KWH = 1e7
"""Beyond any real power or price, and small enough that sums of them stay finite."""
_WEEK_H = 168
_LONGEST_STAY_H = 24
_PRICE_BANDS = (0.25, 0.5, 0.75)
_ROUNDS = 16
"""Frank-Wolfe iterations in levelling the load. A fixed number bounds the time."""
_CANDIDATES = 200
"""Steps from zero to the import limit at which a peak is tried, which resolves 0.5 % of the limit."""


def peak_to_aim_at_kw(
    site: Site,
    stays: StayHistory,
    net_load: PowerHistory,
    prices: PriceBook,
    now: float,
    rest_of_month: tuple[float, float],
    shortfall_per_kwh: float,
    missed_days: float,
) -> float:
    """Zero while less than a week is known. `net_load` is other load less generation, in UTC.

    `missed_days` of the month went by before control began. Drivers count as though those were still to
    come, or a few days of them would have to outweigh a whole month's charge.
    """
    if not site.tariff.demand_charge_per_kw:
        return 0.0
    start, load_kw = replayed_load_kw(stays, net_load, now)
    if not (days := len(load_kw) // 24):
        return 0.0
    cars = PastCars(stays, start, load_kw)
    peaks_kw = np.linspace(0, site.grid.import_limit_kw, _CANDIDATES + 1)[:, None]

    shortfall_cost = shortfall_per_kwh * _unserved_kwh(
        site, cars.levelled_kw(np.full(len(load_kw), True)), peaks_kw
    )
    cost = shortfall_cost.copy()
    buy_per_kwh = coming_prices(prices, start, len(load_kw), rest_of_month)
    edges = np.unique(np.quantile(buy_per_kwh, _PRICE_BANDS, method="lower"))
    band = edges.searchsorted(buy_per_kwh)
    means = np.bincount(band, buy_per_kwh) / np.bincount(band)
    for dearest, step_per_kwh in enumerate(np.diff(means)):
        # What does not fit under the peak in the bands up to this one is bought in the next.
        excess_kw = cars.levelled_kw(band <= dearest) - np.maximum(peaks_kw, load_kw)
        cost += step_per_kwh * np.maximum(excess_kw, 0).sum(axis=1)

    days_left = (rest_of_month[1] - rest_of_month[0]) / DAY_S
    cost = (
        cost * days_left + shortfall_cost * missed_days
    ) / days + site.tariff.demand_charge_per_kw * peaks_kw[:, 0]
    return with_margin_kw(site, stays, float(peaks_kw[cost.argmin(), 0]))


def replayed_load_kw(stays: StayHistory, net_load: PowerHistory, now: float) -> tuple[float, Floats]:
    """When the replayed days begin, and each hour's net load. It is empty while less than a week is known."""
    end = now // HOUR_S * HOUR_S
    quarters_kw = net_load.before(int(end // BIN_S), _DAYS * DAY_S // BIN_S).reshape(-1, HOUR_S // BIN_S)
    if not (days := _days_known(stays, quarters_kw, end)):
        return end, np.empty(0)
    return end - days * DAY_S, np.nan_to_num(quarters_kw[-24 * days :]).clip(-_MOST_KW, _MOST_KW).mean(axis=1)


def with_margin_kw(site: Site, stays: StayHistory, best_kw: float) -> float:
    car_kw = float(np.median(stays.max_kw)) if len(stays) else 0.0
    return min(best_kw + MARGIN * math.sqrt(best_kw * car_kw), site.grid.import_limit_kw)


def _days_known(stays: StayHistory, quarters_kw: Floats, end: float) -> int:
    arrivals = np.sort(stays.arrival[(stays.arrival < end) & (stays.arrival >= end - _DAYS * DAY_S)])
    if len(arrivals) > _MOST_CARS:
        return max(_FEWEST_DAYS, int((end - arrivals[-_MOST_CARS]) // (7 * DAY_S)) * 7)
    hours_ago = len(quarters_kw) - np.flatnonzero(~np.isnan(quarters_kw).all(axis=1))
    # Until cars have come for a week, the measured load may tell enough.
    for known in (arrivals, end - HOUR_S * hours_ago.astype(np.float64)):
        # A week's arrivals span only four days where the site is closed at weekends.
        if spans_days(known, 4) and (days := math.ceil((end - known.min()) / DAY_S - 0.5)) >= _FEWEST_DAYS:
            return int(days)
    return 0


def coming_hours(start: float, hours: int, rest_of_month: tuple[float, float]) -> Floats:
    """For each past hour, when that hour of the week begins in a week of the month."""
    week_start = min(rest_of_month[0], rest_of_month[1] - _WEEK_H * HOUR_S) // HOUR_S * HOUR_S
    hour_of_week = (np.arange(hours) + int((start - week_start) // HOUR_S)) % _WEEK_H
    return np.asarray(week_start + HOUR_S * hour_of_week, dtype=np.float64)


def coming_prices(prices: PriceBook, start: float, hours: int, rest_of_month: tuple[float, float]) -> Floats:
    """The buy price in each of the `coming_hours`."""
    starts, hour = np.unique(coming_hours(start, hours, rest_of_month), return_inverse=True)
    week = prices.buy_sell(np.append(starts, starts[-1] + HOUR_S)).buy
    buy_per_kwh: Floats = np.nan_to_num(week).clip(-_MOST_PER_KWH, _MOST_PER_KWH)[hour].round(6)
    return buy_per_kwh


def battery_kwh_a_day(site: Site) -> float:
    """The energy that the batteries are counted on to give against each day's peak."""
    return _BATTERY_SHARE * sum(
        each.capacity_kwh * (each.max_soc_percent - each.min_soc_percent) / 100 * each.discharge_efficiency
        for each in site.batteries
    )


def _unserved_kwh(site: Site, drawn_kw: Floats, peaks_kw: Floats) -> Floats:
    """What lies above each peak, once the batteries have given a charge a day."""
    above_kw = np.maximum(drawn_kw - peaks_kw, 0).reshape(len(peaks_kw), -1, 24)
    shaved_kwh = np.minimum(above_kw, sum(each.max_discharge_kw for each in site.batteries)).sum(axis=2)
    unserved_kwh: Floats = (above_kw.sum(axis=2) - np.minimum(shaved_kwh, battery_kwh_a_day(site))).sum(
        axis=1
    )
    return unserved_kwh


class PastCars:
    """Past stays as arrays: a row for each stay and a column for each hour. Time wraps around at the end."""

    def __init__(self, stays: StayHistory, start: float, load_kw: Floats) -> None:
        arrives_h = (stays.arrival - start) / HOUR_S
        chosen = (arrives_h >= 0) & (arrives_h < len(load_kw))
        arrives_h, stay_h = arrives_h[chosen, None], stays.hours[chosen, None]
        hour = np.floor(arrives_h) + np.arange(min(_LONGEST_STAY_H, math.ceil(stay_h.max(initial=0)) + 1))
        present_h = (np.minimum(hour + 1, arrives_h + stay_h) - np.maximum(hour, arrives_h)).clip(0, 1)
        self.hour = hour.astype(np.intp) % len(load_kw)
        self.most_kwh = present_h * stays.max_kw[chosen, None]
        self.need_kwh, self._load_kw = stays.need_kwh[chosen, None], load_kw

    def levelled_kw(self, allowed: Mask) -> Floats:
        """The flattest import that gives the cars all they can get in these hours, by Frank and Wolfe."""
        most_kwh = self.most_kwh * allowed[self.hour]
        even_kwh = most_kwh * np.minimum(1, self.need_kwh / (most_kwh.sum(axis=1, keepdims=True) + 1e-9))
        drawn_kw = self._load_kw + np.bincount(self.hour.ravel(), even_kwh.ravel(), len(allowed))
        row_starts = np.arange(0, most_kwh.size, most_kwh.shape[1])[:, None]
        for _ in range(_ROUNDS):
            order = drawn_kw[self.hour].argsort(axis=1, kind="stable") + row_starts
            offered_kwh = most_kwh.take(order)
            taken_kwh = (self.need_kwh - offered_kwh.cumsum(axis=1) + offered_kwh).clip(0, offered_kwh)
            lowest_first_kw = np.bincount(self.hour.take(order).ravel(), taken_kwh.ravel(), len(allowed))
            direction_kw = self._load_kw + lowest_first_kw - drawn_kw
            drawn_kw += direction_kw * np.clip(
                -(drawn_kw * direction_kw).sum() / ((direction_kw**2).sum() + 1e-9), 0, 1
            )
        return drawn_kw
