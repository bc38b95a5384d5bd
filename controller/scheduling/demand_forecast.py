"""The demand forecast: the cars that are likely to come, and the peak that the month is likely to reach."""

import math
from collections.abc import Collection

import numpy as np

from controller.forecast.ev.arrivals import Pool, expected_arrivals
from controller.forecast.ev.peak import peak_to_aim_at_kw
from controller.forecast.ev.stays import StayHistory
from controller.forecast.power.history import BIN_S, DAYS_KEPT, PowerHistory
from controller.metering.demand import month_of
from controller.metering.restored_state import RestoredState
from controller.series.series import DAY_S, Floats, Series
from controller.site.model import Site
from controller.site.tariff import Tariff
from controller.tariff.price_book import PriceBook

_TIMES_THE_PRICE = 5
"""A driver's missing kWh is worth this many times the highest price, so no price makes a car short."""
_HOURS_OF_PEAK = 10
"""A kW more of peak gives this many kWh in one working day, which must be worth its demand charge."""


def shortfall_per_kwh(tariff: Tariff, buy_per_kwh: Floats) -> float:
    """What it is worth to spare a driver one missing kWh that was not promised."""
    dearest = max(tariff.driver_per_kwh, float(np.abs(buy_per_kwh).max()))
    return min(max(_TIMES_THE_PRICE * dearest, tariff.demand_charge_per_kw / _HOURS_OF_PEAK), 1e7) or 1.0


class DemandForecast:
    """Holds the past stays and the past net load, and forecasts from them."""

    def __init__(self, site: Site, past: RestoredState) -> None:
        self.stays = StayHistory(site, past.stays)
        self.net_load = PowerHistory()
        """Other load less generation."""
        self._aims_kw: dict[float, float] = {}
        self._aimed_on = math.nan
        self._controls_since = min((each.start for each in past.quarters), default=math.inf)
        if known := [each for each in (past.load_kw, *past.generation_kw.values()) if each]:
            end = max(each.starts[-1] for each in known) // BIN_S * BIN_S + BIN_S
            edges = np.arange(end - DAYS_KEPT * DAY_S, end + 1, BIN_S)
            net_kw = (past.load_kw or Series.between(edges[[0, -1]], [0])).means(edges)
            for generation_kw in past.generation_kw.values():
                net_kw -= np.nan_to_num(generation_kw.means(edges))
            self.net_load.learn(Series.between(edges, net_kw))

    def arrivals(self, now: float, start: float, end: float, parked_since: Collection[float]) -> list[Pool]:
        return expected_arrivals(self.stays, now, start, end, parked_since)

    def peak_kw(
        self, site: Site, now: float, start: float, prices: PriceBook, per_missing_kwh: float
    ) -> float:
        """For the month that holds `start`, from then on. It is worked out once a day."""
        if self._aimed_on != now // DAY_S:
            self._aimed_on, self._aims_kw = now // DAY_S, {}
        month_start, month_end = month_of(start, site.zone)
        if month_end not in self._aims_kw:
            self._controls_since = min(self._controls_since, now)
            missed_days = max(0.0, (self._controls_since - month_start) // DAY_S)
            self._aims_kw[month_end] = peak_to_aim_at_kw(
                site,
                self.stays,
                self.net_load,
                prices,
                now,
                (start, month_end),
                per_missing_kwh,
                missed_days,
            )
        return self._aims_kw[month_end]
