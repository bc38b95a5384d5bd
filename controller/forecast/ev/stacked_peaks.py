"""The peak to aim at for each of several demand charges, or for one with hours, steps or a booked capacity.

As in `peak.py`, the last weeks are replayed at the coming prices. But these charges depend on each other: a
low peak in the evening needs a higher one by day. So the replay is one linear programme, in hours, that
chooses all the peaks together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.forecast.ev.peak import (
    PastCars,
    battery_kwh_a_day,
    coming_hours,
    coming_prices,
    replayed_load_kw,
    with_margin_kw,
)
from controller.forecast.ev.stays import StayHistory
from controller.forecast.power.history import PowerHistory
from controller.series.series import DAY_S, HOUR_S, Floats
from controller.site.charges import DemandCharge
from controller.site.model import Site
from controller.site.peak_price import Tier, is_convex, same_cost_up_to_kw, segments_above
from controller.tariff.demand import counts_at
from controller.tariff.price_book import PriceBook

_TIE_PER_KW = 1e-4
"""Of a missing kWh's worth. Where a range of peaks costs the same, it chooses the lowest."""
_JUST_BELOW_KW = 0.01
"""More than the solver's tolerance."""
_TIME_LIMIT_S = 20.0
"""It usually takes under a second. Without a result there is no aim for a day."""

Ints = NDArray[np.intp]


@dataclass(frozen=True, slots=True)
class OpenCharge:
    """A demand charge's price for one period, and the days of that period over which it is spread."""

    charge: DemandCharge
    tiers: Sequence[Tier]
    days: float


def peaks_to_aim_at_kw(
    site: Site,
    stays: StayHistory,
    net_load: PowerHistory,
    prices: PriceBook,
    now: float,
    rest_of_month: tuple[float, float],
    shortfall_per_kwh: float,
    missed_days: float,
    charges: Sequence[OpenCharge],
) -> list[float]:
    """One for each of `charges`. The other arguments are those of `peak_to_aim_at_kw`."""
    start, load_kw = replayed_load_kw(stays, net_load, now)
    if not (hours := len(load_kw)) or not charges:
        return [0.0] * len(charges)
    days_left = (rest_of_month[1] - rest_of_month[0]) / DAY_S
    buy_per_kwh = coming_prices(prices, start, hours, rest_of_month).clip(0)
    buy_per_kwh *= days_left / (days_left + missed_days)

    programme = _Programme()
    imported = _add_site(
        programme, site, PastCars(stays, start, load_kw), load_kw, buy_per_kwh, shortfall_per_kwh
    )
    middles, limit_kw = coming_hours(start, hours, rest_of_month) + HOUR_S / 2, site.grid.import_limit_kw
    peaks = programme.variables(len(charges), limit_kw, _TIE_PER_KW * shortfall_per_kwh)
    for each, peak in zip(charges, peaks, strict=True):
        own = imported[counts_at(site, each.charge, middles)]
        rows = programme.at_most(np.zeros(len(own)))
        programme.add(rows, own, 1)
        programme.add(rows, peak, -1)
        _add_price(programme, peak, each.tiers, limit_kw, hours / 24 / each.days)
    if (solution := programme.solve()) is None:
        return [0.0] * len(charges)
    found_kw = solution[peaks].clip(0).tolist()
    return [_aim_kw(site, stays, each.tiers, kw) for each, kw in zip(charges, found_kw, strict=True)]


def _aim_kw(site: Site, stays: StayHistory, tiers: Sequence[Tier], best_kw: float) -> float:
    """A peak that was chosen to stay under a step or a booked capacity gets no margin beyond it."""
    aim_kw, below_kw = with_margin_kw(site, stays, best_kw), max(0.0, best_kw - _JUST_BELOW_KW)
    free_kw = same_cost_up_to_kw(tiers, below_kw)
    return min(aim_kw, free_kw) if free_kw > below_kw else aim_kw


class _Programme:
    """A mixed-integer programme that is built a block of variables or rows at a time."""

    def __init__(self) -> None:
        self._upper: list[float] = []
        self._costs: list[float] = []
        self._is_whole: list[bool] = []
        self._limits: list[float] = []
        self._entries: list[Floats] = []

    def variables(self, count: int, upper: ArrayLike, cost: ArrayLike, *, is_whole: bool = False) -> Ints:
        self._upper += np.broadcast_to(upper, count).tolist()
        self._costs += np.broadcast_to(cost, count).tolist()
        self._is_whole += [is_whole] * count
        return np.arange(len(self._upper) - count, len(self._upper))

    def at_most(self, limits: Floats) -> Ints:
        """New rows, each with its upper limit."""
        self._limits += limits.tolist()
        return np.arange(len(self._limits) - len(limits), len(self._limits))

    def add(self, rows: ArrayLike, variables: ArrayLike, factors: ArrayLike) -> None:
        self._entries.append(np.array(np.broadcast_arrays(rows, variables, factors), dtype=np.float64))

    def solve(self) -> Floats | None:
        # SciPy takes memory that a site with one simple demand charge does not need.
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csr_array

        rows, columns, factors = np.concatenate(self._entries, axis=1)
        shape = len(self._limits), len(self._costs)
        matrix = csr_array((factors, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape)
        solution: Floats | None = milp(
            self._costs,
            constraints=LinearConstraint(matrix, ub=np.array(self._limits)),
            integrality=np.array(self._is_whole, dtype=np.intp),
            bounds=Bounds(0, np.array(self._upper)),
            options={"time_limit": _TIME_LIMIT_S},
        ).x
        return solution


def _add_site(
    programme: _Programme, site: Site, cars: PastCars, load_kw: Floats, buy_per_kwh: Floats, worth: float
) -> Ints:
    """The cars, batteries and other load. Gives the variables of each hour's import."""
    hours = len(load_kw)
    stay, nth = np.nonzero(cars.most_kwh)
    charged = programme.variables(len(stay), cars.most_kwh[stay, nth], 0)
    needs = programme.at_most(-np.minimum(cars.need_kwh[:, 0], cars.most_kwh.sum(axis=1)))
    programme.add(needs[stay], charged, -1)

    # Energy from a battery, or not served, pays the hour's price too. It only relieves the peak.
    imported = programme.variables(hours, site.grid.import_limit_kw, buy_per_kwh)
    unserved = programme.variables(hours, np.inf, buy_per_kwh + worth)
    shaved = programme.variables(hours, sum(each.max_discharge_kw for each in site.batteries), buy_per_kwh)
    balances = programme.at_most(-load_kw)
    programme.add(balances[cars.hour[stay, nth]], charged, 1)
    for supply in (imported, unserved, shaved):
        programme.add(balances, supply, -1)
    days = programme.at_most(np.full(hours // 24, battery_kwh_a_day(site)))
    programme.add(days.repeat(24), shaved, 1)
    return imported


def _add_price(
    programme: _Programme, peak: int, tiers: Sequence[Tier], limit_kw: float, weight: float
) -> None:
    segments = segments_above(tiers, 0.0, limit_kw)
    width_kw, per_kw, step = np.array(segments).T
    filled = programme.variables(len(segments), width_kw, weight * per_kw)
    is_paid = programme.at_most(np.zeros(1))
    programme.add(is_paid, peak, 1)
    programme.add(is_paid, filled, -1)
    if not is_convex(segments):
        reached = programme.variables(len(segments) - 1, 1, weight * step[1:], is_whole=True)
        only_if_reached, lower_is_full = (programme.at_most(np.zeros(len(reached))) for _ in range(2))
        programme.add(only_if_reached, filled[1:], 1)
        programme.add(only_if_reached, reached, -width_kw[1:])
        programme.add(lower_is_full, reached, width_kw[:-1])
        programme.add(lower_is_full, filled[:-1], -1)
