"""Turning the rows' times and values into a series: ordering them, and finding each row's length."""

import numpy as np
from numpy.typing import NDArray

from controller.series.series import DAY_S, Floats, Mask, Series
from controller.series.tables.instants import Instants
from controller.series.tables.row_times import RowTimes
from controller.series.zones import to_wall


def as_series(timing: RowTimes, values: Floats, closes: bool, forgiving: bool) -> Series:
    """Make the series. With `closes`, each row's time is the end of its interval.

    With `forgiving`, rows that do not fit the zone's clock changes are left out and not refused.
    """
    first = timing.first
    column, source = first.stamps.column, first.stamps.column.source
    times, has_value = timing.as_ends() if closes else first.in_row_order(), ~np.isnan(values)
    if (timeless := np.isnan(times) & has_value).any():
        raise column.error(timeless.argmax(), "is not a date and time")

    misfits = first.skipped
    if closes and first.zone and misfits.any():
        # The last interval of winter time ends on the very moment that the clocks skip.
        misfits[misfits] = to_wall(first.zone, times[misfits] - 1) + 1 != first.stamps.wall[misfits]
    if (misfits & has_value).any() and not forgiving:
        cause = f"does not exist in {first.zone}, where the clocks went forward then"
        raise column.ask((misfits & has_value).argmax(), cause, "timezone", "UTC")

    rows = np.flatnonzero(~misfits & ~np.isnan(times))
    rows = rows[np.lexsort((~has_value[rows], times[rows]))]
    leads = np.diff(times[rows], prepend=-np.inf) > 0
    leaders = rows[leads][np.cumsum(leads) - 1]
    clashes = has_value[rows] & (values[rows] != values[leaders])
    if clashes.any() and not (forgiving and _fit_one_hour_a_year(times[rows[clashes]])):
        row, other = rows[clashes.argmax()], leaders[clashes.argmax()]
        raise column.error(row, f"is also on {column.place(other)}, with another value")
    dropped = misfits & has_value
    dropped[rows[clashes]] = True
    if dropped.any():
        source.note(
            f"{column.places(dropped)}: left out, because the file does not follow the clock changes of the "
            f"site's zone, {first.zone}; the rest was read in that zone; give its own with "
            + source.spell("timezone", "ZONE")
        )

    rows = rows[leads]
    if not has_value[rows].any():
        raise source.error("has no values at times that exist")
    if timing.last is not None:
        starts, ends = times[rows], _stated_ends(first, timing.last, times, rows, has_value)
    elif timing.lengths_s is not None and not np.isnan(timing.lengths_s[has_value]).any():
        rows = rows[~np.isnan(timing.lengths_s[rows])]
        starts = times[rows] - closes * timing.lengths_s[rows]
        ends = starts + timing.lengths_s[rows]
        if (overlaps := ends[:-1] > starts[1:]).any():
            raise column.error(
                rows[overlaps.argmax()], f"overlaps {column.place(rows[overlaps.argmax() + 1])}"
            )
    elif len(rows) == 1:
        raise column.error(rows[0], "is the only time and has no end, so its length is unknown")
    elif closes:
        starts, ends = times[rows] - _lengths(-times[rows][::-1])[::-1], times[rows]
    else:
        starts, ends = times[rows], times[rows] + _lengths(times[rows])
    ends[:-1] = np.minimum(ends[:-1], starts[1:])
    series = Series(starts, ends, values[rows])

    if (empty := ~has_value & ~misfits).any():
        source.note(f"{column.places(empty)}: no value, so unknown")
    if (gaps := ends[:-1] < starts[1:]).any():
        before_gap = np.zeros(len(values), dtype=bool)
        before_gap[rows[:-1][gaps]] = True
        source.note(f"{column.places(before_gap)}: followed by a time with no row, which stays unknown")
    return series


def _fit_one_hour_a_year(times: Floats) -> bool:
    """Whether rows that repeat a time could be another zone's autumn hour."""
    nights = np.split(times, np.flatnonzero(np.diff(times) > 300 * DAY_S) + 1)
    return all(night[-1] - night[0] < 3600 for night in nights)


def _lengths(starts: Floats) -> Floats:
    """Find each row's length: until the next row, or the usual step if rows are missing in between."""
    spacings = np.diff(starts)
    runs = np.cumsum(np.diff(spacings, prepend=np.nan) != 0)
    settled = np.flatnonzero(np.bincount(runs)[runs] >= 3)
    if len(settled):
        latest = np.maximum(settled.searchsorted(np.arange(len(starts)), "right") - 1, 0)
        steps = spacings[settled[latest]]
    else:
        steps = np.full(len(starts), np.sort(spacings)[(len(spacings) - 1) // 2])
    return np.append(np.where(spacings <= 1.5 * steps[:-1], spacings, steps[:-1]), steps[-1])


def _stated_ends(
    first: Instants, last: Instants, times: Floats, rows: NDArray[np.intp], has_value: Mask
) -> Floats:
    """Take the ends from the table, and correct inclusive ends and those around a clock change."""
    starts, ends = times[rows], last.first_after(times)[rows]
    following = np.append(starts[1:], np.inf)
    # Inclusive ends: 00:59:59, or 00:59.
    ends = np.where(ends % 300 >= 299, np.floor(ends) + 1, ends)
    ends = np.where(
        (ends % 300 == 240) & (starts % 300 == 0) & (following - ends >= 60) & (ends - starts > 60),
        ends + 60,
        ends,
    )
    ends = np.where(np.isnan(ends), following, ends)

    # Some exports have wrong ends around a clock change, while their starts are right.
    wrong = (ends <= starts) | (ends > following)
    if wrong.any() and first.zone:
        before, after = (to_wall(first.zone, starts + shift) - shift for shift in (-7200, 7200))
        mended = wrong & (before != after) & np.isfinite(following)
        ends, wrong = np.where(mended, following, ends), wrong & ~mended
    if (wrong & has_value[rows]).any():
        n = (wrong & has_value[rows]).argmax()
        column = last.stamps.column
        cause = "is not after its start" if ends[n] <= starts[n] else f"overlaps {column.place(rows[n + 1])}"
        raise column.error(rows[n], cause)
    return ends
