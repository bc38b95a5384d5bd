"""Converting arrays of times between UTC and local time, which is called wall time here.

A wall time is counted like a UTC time, in seconds since 1970, but as a clock on the wall shows it.
"""

from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from controller.inputs.schema import suggestion
from controller.series.series import DAY_S, Floats

_BLOCK_S = 64 * DAY_S
"""Clock changes are found and cached for this much time at once."""


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown time zone {name!r}{suggestion(name, available_timezones())}") from None


def to_wall(zone: ZoneInfo, times: Floats) -> Floats:
    return times + _offsets_s(zone, times)


def from_wall(zone: ZoneInfo, wall: Floats) -> tuple[Floats, Floats]:
    """Convert wall times to UTC. Returns two arrays, because a clock change makes some wall times ambiguous.

    The two are equal, except in the hour that a clock change repeats or skips. There the first uses the
    UTC offset from before the change, and the second the offset from after it. So the first is earlier than
    the second in the repeated hour of autumn, and later in the missing hour of spring.
    """
    old, new = wall - _offsets_s(zone, wall - DAY_S), wall - _offsets_s(zone, wall + DAY_S)
    old_fits, new_fits = to_wall(zone, old) == wall, to_wall(zone, new) == wall
    return np.where(new_fits & ~old_fits, new, old), np.where(old_fits & ~new_fits, old, new)


def weekdays(wall: Floats) -> Floats:
    """The day of the week of each wall time, from 0 for Monday to 6 for Sunday."""
    return (wall // DAY_S + 3) % 7  # 1 January 1970 was a Thursday.


def _offsets_s(zone: ZoneInfo, times: Floats) -> Floats:
    if not times.size:
        return times
    blocks = range(int(times.min() // _BLOCK_S), int(times.max() // _BLOCK_S) + 1)
    moments, offsets = np.array([change for block in blocks for change in _changes(zone, block)]).T
    found: Floats = offsets[moments.searchsorted(times, "right") - 1]
    return found


@lru_cache(maxsize=2048)
def _changes(zone: ZoneInfo, block: int) -> tuple[tuple[int, float], ...]:
    """Pairs of a UTC time and the offset from then on: for the start of the block, and each change in it.

    ZoneInfo does not list its changes, so each is found by bisection within its day.
    """

    def offset_s(time: int) -> float:
        offset = datetime.fromtimestamp(time, zone).utcoffset()
        return offset.total_seconds() if offset else 0.0

    changes = [(block * _BLOCK_S, offset_s(block * _BLOCK_S))]
    for day in range(block * _BLOCK_S, (block + 1) * _BLOCK_S, DAY_S):
        low, high = day, day + DAY_S
        if offset_s(high) != changes[-1][1]:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset_s(middle) == changes[-1][1] else (low, middle)
            changes.append((high, offset_s(high)))
    return tuple(changes)
