"""Telling what each column of a table holds: times, numbers or labels."""

import re
from dataclasses import dataclass

from controller.series.tables.column import listed
from controller.series.tables.instants import zone_in_name
from controller.series.tables.names import TIME_WORDS, is_id_name, says_end, says_start
from controller.series.tables.numbered import is_hour_name, is_period_name
from controller.series.tables.numbers import is_number
from controller.series.tables.table import Table
from controller.series.tables.timestamps import (
    is_clock,
    is_counted_time,
    is_date,
    is_day_number,
    is_midnight,
    is_stamp,
)
from controller.series.tables.units import KW_IN, KWH_IN, squashed, unit_among, words

_METADATA_WORDS = {"created", "updated", "published", "issued", "exported", "intraday", "revision"}
_ID_DIGITS = 7
"""A whole number with this many digits that is the same in every row is an id, whatever its name."""


@dataclass(frozen=True, slots=True)
class TimeLayout:
    """The positions of a table's columns of times, of numbers and of text."""

    start: int
    end: int | None
    clock: int | None
    """Where `start` holds only dates: the column of times of day, or of numbered hours or periods."""
    end_clock: int | None
    part: int | None
    """Where `clock` holds numbered hours: the column that numbers the parts of each hour."""
    numeric: list[int]
    texts: list[int]
    """Labels, including ids that consist of digits."""

    @property
    def timing(self) -> list[int]:
        """All the columns that make up a row's time."""
        return [n for n in (self.start, self.end, self.clock, self.end_clock, self.part) if n is not None]


def lay_out(table: Table) -> TimeLayout:
    """Sort a table's columns by their names and by samples of their cells."""
    columns = range(len(table.names))
    times = [n for n in columns if table.holds(n, is_stamp)] or [
        n
        for n in columns
        if table.holds(n, is_counted_time)
        and (TIME_WORDS & set(words(table.names[n])) or len(table.samples[n][0].split(".")[0]) > 8)
    ]
    start, end = _start_and_end(table, times)
    clocks, part = _clocks(table, start)
    others = [n for n in columns if n not in (start, end, part, *times, *clocks)]
    numeric = [
        n
        for n in others
        if "sequence" not in words(table.names[n])
        and (table.holds(n, is_number) or not table.samples[n])
        and not holds_ids(table, n)
    ]
    texts = [n for n in others if n not in numeric and table.samples[n]]
    end_clock = next((n for n in clocks[1:] if says_end(table.names[n]) and table.holds(n, is_clock)), None)
    return TimeLayout(start, end, clocks[0] if clocks else None, end_clock, part, numeric, texts)


def holds_ids(table: Table, column: int) -> bool:
    """Whether a column of numbers holds labels, such as a meter's serial number."""
    name, sample = table.names[column], table.samples[column]
    if not sample or unit_among(name, KW_IN | KWH_IN):
        return False
    if len(sample) > 2 and len(set(sample)) == 1 and re.fullmatch(rf"\d{{{_ID_DIGITS},}}", sample[0]):
        return True
    # Spreadsheets show a long id as 5.4E+17.
    return is_id_name(name) and all(re.fullmatch(r"\d+(\.0)?|\d[.,]\d+E\+\d\d", cell) for cell in sample)


def holds_only_dates(table: Table, column: int) -> bool:
    """Whether a column has dates with no time of day. They may be written with 00:00:00."""
    sample = table.samples[column]
    readable = [cell for cell in sample if is_stamp(cell)]
    if table.holds(column, is_date) or table.holds(column, is_day_number):
        return True
    return bool(readable) and all(map(is_midnight, readable))


def _start_and_end(table: Table, times: list[int]) -> tuple[int, int | None]:
    names = table.names
    usable = [n for n in times if not _METADATA_WORDS & set(words(names[n]))] or times

    def varies(n: int) -> bool:
        return len(set(table.samples[n])) > 1

    def rank(n: int) -> tuple[bool, ...]:
        has_offset = re.search(r"(Z|[-+]\d\d:\d\d)$", table.samples[n][0]) is not None
        has_zone = has_offset or zone_in_name(names[n]) is not None
        return not says_end(names[n]), not table.holds(n, is_date), varies(n), has_zone, says_start(names[n])

    if named := table.source.option("time"):
        start = table.named(named, "time")
    elif usable:
        start = max(usable, key=rank)
    else:
        raise table.source.error(f"no column holds dates and times among {listed(names)}")
    if says_end(names[start]):
        return start, None
    ends = [n for n in usable if n != start and says_end(names[n])]
    # An end that is the same in every row is the end of the export, not of an interval.
    ends = [n for n in ends if varies(n) or not varies(start) or len(table.samples[n]) < 3]
    # A tariff that has never changed has an end column with nothing in it.
    empty_end = next((n for n, name in enumerate(names) if squashed(name) == "validto"), None)
    return start, max(ends, key=rank, default=empty_end)


def _clocks(table: Table, start: int) -> tuple[list[int], int | None]:
    """Find the columns that give the time of day beside a column of dates, and any part of the hour."""
    if not holds_only_dates(table, start):
        return [], None
    names = table.names
    clocks = [n for n in range(len(names)) if table.holds(n, is_clock)]
    hours = [n for n, name in enumerate(names) if n not in (start, *clocks) and is_hour_name(name)]
    periods = [n for n, name in enumerate(names) if is_period_name(name) and table.holds(n, is_number)]
    # A number that never changes is a length, as in "Interval: 15".
    periods = [n for n in periods if len(set(table.samples[n])) > 1]
    if not table.holds(start, is_date):
        clocks, hours = ([n for n in each if len(set(table.samples[n])) > 1] for each in (clocks, hours))
    if clocks:
        return sorted(clocks, key=lambda n: says_end(names[n])) + hours + periods, None
    if hours:
        return sorted(hours, key=lambda n: says_end(names[n])), next(iter(periods), None)
    return periods, None
