"""The grid meter's quarter-hours, and the month's peak among them."""

from collections.abc import Iterable
from datetime import datetime, tzinfo

from controller.clock import as_datetime
from controller.devices.readings import MeterReading
from controller.forecast.prices import PriceBook
from controller.site.model import Grid
from controller.store.batch import Batch
from controller.store.records import Quarter

QUARTER_S = 900
_LONG_CYCLE_S = 10.0
_SHORTEST_REST_S = 60.0
"""The quarter's last seconds are not made to carry its whole error."""


def month_of(time: float, zone: tzinfo) -> tuple[float, float]:
    """When the calendar month began, and when it ends."""
    local = as_datetime(time, zone)
    following = datetime(local.year + local.month // 12, local.month % 12 + 1, 1, tzinfo=zone)
    return datetime(local.year, local.month, 1, tzinfo=zone).timestamp(), following.timestamp()


def mean_kw(before: MeterReading | None, now: MeterReading, seconds: float, grid: Grid) -> float:
    """Between two readings. Over a long cycle the counters tell it better than the latest power."""
    if before is None or seconds < _LONG_CYCLE_S or now.import_kwh is None or before.import_kwh is None:
        return now.power_kw
    net_kwh = now.import_kwh - before.import_kwh - ((now.export_kwh or 0) - (before.export_kwh or 0))
    counted_kw = net_kwh * 3600 / seconds
    # A counter that has wrapped, or that moves only now and then, tells nothing.
    is_credible = 0 < abs(counted_kw) <= max(grid.import_limit_kw, grid.export_limit_kw)
    return counted_kw if is_credible else now.power_kw


class Demand:
    def __init__(self, zone: tzinfo, prices: PriceBook, time: float, stored: Iterable[Quarter] = ()) -> None:
        self._zone, self._prices = zone, prices
        self._month = month_of(time, zone)
        self._changed: dict[float, Quarter] = {}
        self._buy_sell: tuple[float, float] | None = None
        self.quarter = Quarter(time // QUARTER_S * QUARTER_S)
        self.peak_kw = 0.0
        """Of this month, the running quarter-hour's energy so far included."""
        for quarter in stored:
            if self._month[0] <= quarter.start < self._month[1]:
                self.peak_kw = max(self.peak_kw, quarter.imported_kwh * 3600 / QUARTER_S)
            if quarter.start == self.quarter.start:
                self.quarter = quarter

    def record(self, time: float, seconds: float, grid_kw: float | None) -> None:
        """The grid's power in the `seconds` up to `time`."""
        start = time // QUARTER_S * QUARTER_S
        if start != self.quarter.start:
            if start == self.quarter.start + QUARTER_S:
                self._add(seconds - (time - start), grid_kw)
            if not self._month[0] <= start < self._month[1]:
                self._month, self.peak_kw = month_of(start, self._zone), 0.0
            self.quarter, self._buy_sell = Quarter(start), None
        self._add(min(seconds, time - start), grid_kw)

    def imported_kwh(self, time: float, unseen_kw: float) -> float:
        """In the running quarter-hour, taking any part that we did not see at `unseen_kw`."""
        unseen_s = max(0.0, time - self.quarter.start - self.quarter.known_s)
        return self.quarter.imported_kwh + unseen_kw * unseen_s / 3600

    def cap_kw(self, time: float, peak_kw: float) -> float:
        """The power, from now on, that brings this quarter-hour to `peak_kw`."""
        elapsed_s = time - self.quarter.start
        ahead_kws = 3600 * self.imported_kwh(time, peak_kw) - peak_kw * elapsed_s
        return max(0.0, peak_kw - ahead_kws / max(QUARTER_S - elapsed_s, _SHORTEST_REST_S))

    def drain(self, batch: Batch) -> None:
        batch.quarters |= self._changed
        self._changed = {}

    def _add(self, seconds: float, grid_kw: float | None) -> None:
        if grid_kw is None or seconds <= 0:
            return
        old = self.quarter
        if self._buy_sell is None:
            buy, sell, _ = self._prices.buy_sell([old.start, old.start + QUARTER_S])
            self._buy_sell = float(buy[0]), float(sell[0])
        energy_kwh = grid_kw * seconds / 3600
        self.quarter = self._changed[old.start] = Quarter(
            old.start,
            old.known_s + seconds,
            old.imported_kwh + max(0.0, energy_kwh),
            old.exported_kwh + max(0.0, -energy_kwh),
            old.energy_cost + energy_kwh * self._buy_sell[energy_kwh < 0],
        )
        self.peak_kw = max(self.peak_kw, self.quarter.imported_kwh * 3600 / QUARTER_S)
