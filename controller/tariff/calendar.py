"""Which kind of day it is, and which of a tariff's periods applies."""

from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from controller.series.series import DAY_S, Floats, Mask
from controller.series.zones import weekdays
from controller.site.tariff import DAYS, Period, Tariff, public_holidays

HOLIDAY = DAYS.index("holidays")
SATURDAY = DAYS.index("sat")
SUNDAY = DAYS.index("sun")

_EPOCH = date(1970, 1, 1).toordinal()


@lru_cache(maxsize=16)
def _holidays(region: str | None, listed: tuple[date, ...]) -> Floats:
    public = public_holidays(region, range(2000, 2100)) if region else []
    return np.array(sorted({day.toordinal() - _EPOCH for day in (*public, *listed)}), dtype=np.float64)


@dataclass(frozen=True, slots=True)
class Days:
    """The kind of day, month and date of each of some local times."""

    kinds: NDArray[np.intp]
    """Places in `DAYS`."""
    months: NDArray[np.intp]
    months_and_days: NDArray[np.intp]

    def within(self, period: Period) -> Mask:
        kinds, months = np.zeros(len(DAYS), dtype=bool), np.zeros(13, dtype=bool)
        kinds[[DAYS.index(day) for day in period.days]] = True
        months[list(period.months)] = True
        begun, unfinished = self.months_and_days >= period.first_day, self.months_and_days <= period.last_day
        in_season = begun & unfinished if period.first_day <= period.last_day else begun | unfinished
        return kinds[self.kinds] & months[self.months] & in_season


class Calendar:
    """A tariff's weekdays, holidays and time-of-use periods. Prices and forecasts look times up in it."""

    def __init__(self, tariff: Tariff) -> None:
        self._periods = tariff.periods
        # A last day that never comes saves a bounds check on every search.
        self._holidays = np.append(_holidays(tariff.holiday_region, tariff.holidays), np.inf)

    def kinds(self, wall: Floats) -> NDArray[np.intp]:
        """0 for Monday to 6 for Sunday, or `HOLIDAY`."""
        days = wall // DAY_S
        is_holiday = self._holidays[self._holidays.searchsorted(days)] == days
        return np.where(is_holiday, HOLIDAY, weekdays(wall)).astype(np.intp)

    def periods(self, wall: Floats) -> list[tuple[Period, Mask]]:
        """Each period, with the wall times that it covers."""
        if not self._periods:
            return []
        minutes = wall % DAY_S / 60
        today = self._days(wall)
        found = []
        for period in self._periods:
            begun, unfinished = minutes >= period.from_minute, minutes < period.to_minute
            if period.from_minute < period.to_minute:
                covered = today.within(period) & begun & unfinished
            else:
                covered = today.within(period) & begun | self._days(wall - DAY_S).within(period) & unfinished
            found.append((period, covered))
        return found

    def _days(self, wall: Floats) -> Days:
        days = (wall // DAY_S).astype("datetime64[D]")
        firsts = days.astype("datetime64[M]")
        months = firsts.astype(np.intp) % 12 + 1
        return Days(self.kinds(wall), months, months * 100 + (days - firsts).astype(np.intp) + 1)
