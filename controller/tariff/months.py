"""Billing months, which begin on the tariff's `billing_day`.

A billing month is numbered like the calendar month in which it begins: 0 is January 1970. A day is a local
date, counted from 1 January 1970.
"""

import numpy as np

from controller.series.series import DAY_S
from controller.series.zones import from_wall, to_wall
from controller.site.model import Site


def day_at(site: Site, time: float) -> int:
    return int(to_wall(site.zone, np.array([time]))[0] // DAY_S)


def month_at(site: Site, time: float) -> int:
    day = day_at(site, time)
    month = int(np.datetime64(day, "D").astype("datetime64[M]").astype(int))
    return month if day >= first_day(site, month) else month - 1


def first_day(site: Site, month: int) -> int:
    """In a month that is too short for the billing day, it is the last day."""
    first, following = (
        int(np.datetime64(each, "M").astype("datetime64[D]").astype(int)) for each in (month, month + 1)
    )
    return min(first + site.tariff.billing_day, following) - 1


def days_of(site: Site, months: range) -> range:
    return range(first_day(site, months.start), first_day(site, months.stop))


def start_of(site: Site, month: int) -> float:
    """In UTC seconds."""
    return float(from_wall(site.zone, np.array([float(first_day(site, month) * DAY_S)]))[0][0])


def billing_month(site: Site, time: float) -> tuple[float, float]:
    """When the billing month that holds `time` began, and when it ends."""
    month = month_at(site, time)
    return start_of(site, month), start_of(site, month + 1)


def month_name(month: int) -> str:
    """Such as "2018-07"."""
    return str(np.datetime64(month, "M"))
