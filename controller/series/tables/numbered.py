"""Times that are given as a date and a number: hour 1 to 24, period 1 to 96, or an hour and its quarter."""

import re
from dataclasses import replace

import numpy as np

from controller.series.series import DAY_S, HOUR_S, Floats
from controller.series.tables.column import Column, quoted
from controller.series.tables.instants import locate
from controller.series.tables.names import says_end, says_start
from controller.series.tables.numbers import is_missing
from controller.series.tables.table import Table
from controller.series.tables.timestamps import Stamps, parse_stamps
from controller.series.tables.units import squashed

_PREFIX = "(delivery|settlement|trading|trade|market|opr|local|begin|start|end|liefer)?"
_SUFFIX = "(ending|beginning|begin|start|end|ofday|no|nr|number|id|index)?(utc|cet|local)?"
_HOUR_NAME = re.compile(
    f"{_PREFIX}(hour|hr|he|hh|stunde|uur|hora|heure|ora|time|timme|tunti|godzina|hodina){_SUFFIX}"
)
_QUARTER = "quarter|quarterhour|qh|viertelstunde|kwartier|quartodora|cuarto|kvarter"
_PERIOD_NAME = re.compile(
    f"{_PREFIX}(period[eo]?|interval[lo]?|intervallo|halfhour|slot|sp|isp|ptu|pte|position|{_QUARTER}){_SUFFIX}"
)
_STEPS_S = (3600, 1800, 900, 600, 300)
"""The lengths of period into which markets and meters divide a day."""


def is_hour_name(name: str) -> bool:
    """Whether a column with this name, beside a date, numbers the hours."""
    return _HOUR_NAME.fullmatch(squashed(name)) is not None


def is_period_name(name: str) -> bool:
    """Whether a column with this name numbers the periods of a day or of an hour."""
    return _PERIOD_NAME.fullmatch(squashed(name)) is not None


def numbered_starts(
    table: Table, days: Column, numbers: Column, parts: Column | None
) -> tuple[Stamps, float]:
    """Return the start of each row's interval, and the length of all intervals in seconds."""
    counts = _whole_numbers(numbers)
    step_s = _step_s(numbers, counts)
    since_midnight_s = (counts - _first_number(numbers, counts, step_s)) * step_s
    if parts is not None:
        within = _whole_numbers(parts)
        highest = np.nanmax(within)
        if highest > 12:  # The periods are counted through the day, so the hour adds nothing.
            return numbered_starts(table, days, parts, None)
        per_hour = highest + (0 in within)
        if per_hour not in (2, 4, 6, 12):
            raise parts.error(
                np.nanargmax(within), "is the highest part of an hour, so their length is unknown"
            )
        step_s = HOUR_S / per_hour
        since_midnight_s += (within - (0 not in within)) * step_s

    (midnights,) = parse_stamps([days], table.dates, steady=True)
    cells = [f"{day} {number}" for day, number in zip(days.cells, numbers.cells, strict=True)]
    column = replace(days, name=f"{days.name} {numbers.name}", cells=cells)
    return _across_clock_changes(replace(midnights, column=column), since_midnight_s, table), step_s


def _whole_numbers(column: Column) -> Floats:
    values = {}
    for cell in dict.fromkeys(column.cells):
        match = re.fullmatch(r"([0-9]{1,3})(?:[.,]0+)?", cell)
        if not match and not is_missing(cell):
            raise column.error(cell, "is not the number of an hour or a period")
        values[cell] = float(match[1]) if match else np.nan
    numbers = np.array([values[cell] for cell in column.cells])
    if np.isnan(numbers).all():
        raise column.source.error(f"column {quoted(column.name)} has no values")
    return numbers


def _step_s(column: Column, counts: Floats) -> float:
    """Find the length of a period from the column's name, or else from how many fill a day."""
    highest = np.nanmax(counts)
    if is_hour_name(column.name) and highest <= 25:
        return HOUR_S
    if re.search(_QUARTER, squashed(column.name)) and highest <= 100:
        return 900
    for step_s in _STEPS_S:
        if 23 * HOUR_S <= (highest + (0 in counts)) * step_s <= 25 * HOUR_S:
            return step_s
    cause = (
        "is the highest number, and does not end a day of 24, 48 or 96 periods, so their length is unknown"
    )
    raise column.error(np.nanargmax(counts), cause)


def _first_number(column: Column, counts: Floats, step_s: float) -> int:
    """Find the number of the interval that starts at midnight. Markets count from 1, and clocks from 0."""
    if (said := column.source.option("stamps")) and step_s == HOUR_S:
        return int(said == "end")
    if 0 in counts:
        return 0
    if np.nanmax(counts) >= 24 or not is_hour_name(column.name):
        return 1
    if says_end(column.name) or squashed(column.name) == "he":
        return 1
    if says_start(column.name):
        return 0
    raise column.ask(0, "may be the hour that starts or that ends then", "stamps", "start", "end")


def _across_clock_changes(midnights: Stamps, since_midnight_s: Floats, table: Table) -> Stamps:
    """Add the time since midnight to each date.

    On the day of a clock change, some files count on (1 to 23, or 1 to 25), and others follow the clock
    (they skip or repeat a number). The highest number of that day tells which.
    """
    wall = midnights.wall + since_midnight_s
    offsets_s = midnights.offsets_s.copy()
    day_starts = locate(midnights, table).old
    day_lengths_s = locate(replace(midnights, wall=midnights.wall + DAY_S), table).old - day_starts
    counted_on = np.zeros(len(wall), dtype=bool)
    for day in np.unique(midnights.wall[abs(day_lengths_s - DAY_S) > 0]):
        rows = (midnights.wall == day) & ~np.isnan(since_midnight_s)
        if rows.any():
            last_s, length_s = since_midnight_s[rows].max(), day_lengths_s[rows][0]
            counted_on[rows] = last_s < length_s and (length_s < DAY_S or last_s >= DAY_S)
    offsets_s[counted_on] = (midnights.wall - day_starts)[counted_on]
    if (beyond := (since_midnight_s >= DAY_S) & ~counted_on).any():
        raise midnights.column.error(beyond.argmax(), "is after the end of that day; check the time zone")
    return Stamps(midnights.column, wall, offsets_s)
