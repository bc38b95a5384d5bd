"""Weather for the studies: the typical meteorological years of the US NREL that come with pvlib."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import as_file, files

import numpy as np
from pvlib import iotools

from controller.planning.arrays import Floats

SUMMER = range(151, 243)
"""June to August, in days from 1 January."""
_PERFORMANCE_RATIO = 0.85  # A PV system's output after its losses, as a share of the ideal.


@dataclass(frozen=True, slots=True)
class Year:
    """A year of weather. Each array has a row per day, and a column per hour of standard time."""

    pv: Floats
    """The output of a horizontal array, as a share of its rating."""
    wind_m_s: Floats
    """At 10 m."""
    opaque_cloud_tenths: Floats
    rain_mm: Floats


def _year(*columns: object) -> Year:
    sun_w_m2, *others = (np.asarray(each, dtype=float).reshape(365, 24) for each in columns)
    return Year(sun_w_m2 / 1000 * _PERFORMANCE_RATIO, *others)


def _read_tmy3(name: str) -> Year:
    with as_file(files("pvlib") / "data" / name) as path:
        table, _ = iotools.read_tmy3(path, map_variables=True)
    return _year(*(table[each] for each in ("ghi", "wind_speed", "OpqCld (tenths)", "Lprecip depth (mm)")))


@cache
def greensboro() -> Year:
    """North Carolina, 36° N."""
    return _read_tmy3("723170TYA.CSV")


@cache
def sand_point() -> Year:
    """Alaska, 55° N."""
    return _read_tmy3("703165TY.csv")


@cache
def miami_pv() -> Floats:
    """Florida, 26° N. As `Year.pv`."""
    # This is a fixed-width TMY2 file. pvlib's reader takes seconds to parse all of its columns.
    hours = (files("pvlib") / "data" / "12839.tm2").read_text("ascii").splitlines()[1:]
    return np.asarray(
        np.array([float(line[17:21]) for line in hours]).reshape(365, 24) / 1000 * _PERFORMANCE_RATIO
    )


def turbine(wind_m_s: Floats) -> Floats:
    """Output as a share of rating, with a 30 m hub: cut-in at 3 m/s, rated at 12, cut-out at 25."""
    at_hub = wind_m_s * 3 ** (1 / 7)
    return np.asarray(np.clip((at_hub**3 - 3**3) / (12**3 - 3**3), 0, 1) * (at_hub < 25))


def from_day(year: Floats, day: int, slots: int, slot_minutes: int) -> Floats:
    """Interpolate hourly values to slots, starting at that day's midnight."""
    hours = 24 * day + (np.arange(slots) + 0.5) * slot_minutes / 60
    return np.interp(hours, np.arange(year.size) + 0.5, year.ravel())


def median_day(year: Floats, days: range) -> int:
    return days[int(np.argsort(year[days].sum(axis=1), kind="stable")[len(days) // 2])]
