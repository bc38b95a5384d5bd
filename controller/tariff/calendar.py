"""Which kind of day it is, and which of a tariff's periods applies."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from controller.series.series import DAY_S, Floats, Mask
from controller.series.zones import weekdays
from controller.site.hours import DAYS, Hours
from controller.site.tariff import Period, Tariff, public_holidays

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

    def within(self, hours: Hours) -> Mask:
        kinds = np.zeros(len(DAYS), dtype=bool)
        kinds[[DAYS.index(day) for day in hours.days]] = True
        return kinds[self.kinds] & self.in_season(hours)

    def in_season(self, hours: Hours) -> Mask:
        months = np.zeros(13, dtype=bool)
        months[list(hours.months)] = True
        begun, unfinished = self.months_and_days >= hours.first_day, self.months_and_days <= hours.last_day
        in_dates = begun & unfinished if hours.first_day <= hours.last_day else begun | unfinished
        return months[self.months] & in_dates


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
        return list(zip(self._periods, self._covered(self._periods, wall), strict=True))

    def covers(self, hours: Iterable[Hours], wall: Floats) -> Mask:
        """The wall times that any of `hours` covers."""
        return np.asarray(np.any(list(self._covered(hours, wall)), axis=0))

    def in_season(self, hours: Iterable[Hours], wall: Floats) -> Mask:
        """The wall times in the months and dates of any of `hours`, whatever their weekday and hour."""
        days = self._days(wall)
        return np.asarray(np.any([days.in_season(each) for each in hours], axis=0))

    def _covered(self, hours: Iterable[Hours], wall: Floats) -> Iterator[Mask]:
        minutes = wall % DAY_S / 60
        today = self._days(wall)
        for each in hours:
            begun, unfinished = minutes >= each.from_minute, minutes < each.to_minute
            if each.from_minute < each.to_minute:
                yield today.within(each) & begun & unfinished
            else:
                yield today.within(each) & begun | self._days(wall - DAY_S).within(each) & unfinished

    def _days(self, wall: Floats) -> Days:
        days = (wall // DAY_S).astype("datetime64[D]")
        firsts = days.astype("datetime64[M]")
        months = firsts.astype(np.intp) % 12 + 1
        return Days(self.kinds(wall), months, months * 100 + (days - firsts).astype(np.intp) + 1)
