"""Putting together each row's time from the one or more columns that hold it."""

import re
from dataclasses import dataclass, replace

import numpy as np

from controller.series.series import HOUR_S, Floats, Mask
from controller.series.tables.column import Column
from controller.series.tables.instants import Instants, locate
from controller.series.tables.layout import TimeLayout
from controller.series.tables.numbered import numbered_starts
from controller.series.tables.table import Table
from controller.series.tables.timestamps import (
    clock_s,
    date_part,
    is_clock,
    is_zone_label,
    parse_stamps,
    split_span,
    with_zone_label,
)
from controller.series.zones import from_wall


@dataclass(frozen=True, slots=True)
class TimeCells:
    """The text of each row's time."""

    first: Column
    """The start, or the only time. If the intervals are numbered, the date."""
    last: Column | None = None
    """The end, if the table gives both."""
    numbers: Column | None = None
    """The number of the hour or period."""
    parts: Column | None = None
    """The number of the part of the hour."""

    def columns(self) -> list[Column | None]:
        return [self.first, self.last, self.numbers, self.parts]

    def where(self, rows: Mask) -> "TimeCells":
        last, numbers, parts = (each and each.where(rows) for each in self.columns()[1:])
        return TimeCells(self.first.where(rows), last, numbers, parts)

    def texts(self) -> list[str]:
        """For each row, a text that is equal for rows with the same time."""
        if self.numbers is None:
            return self.first.cells
        used = [each.cells for each in (self.first, self.numbers, self.parts) if each]
        return [" ".join(cells) for cells in zip(*used, strict=True)]


@dataclass(frozen=True, slots=True)
class RowTimes:
    """Each row's time in UTC, with its end or its length if the table gives one."""

    first: Instants
    last: Instants | None = None
    lengths_s: Floats | None = None
    is_numbered: bool = False
    """The times were worked out from numbered intervals, so they are starts."""

    def as_ends(self) -> Floats:
        """The times, where each is the end of an interval.

        Summer time's last interval ends at 03:00 in some files and at 02:00 in others. The reading that
        repeats fewer times is used.
        """
        first = self.first
        times = first.in_row_order()
        if first.zone is None or not first.repeated.any():
            return times
        local = ~np.isnan(times) & np.isnan(first.stamps.offsets_s)
        old, new = times - 1, times - 1
        old[local], new[local] = from_wall(first.zone, first.stamps.wall[local] - 1)
        just_before = replace(first, old=old, new=new)
        others = np.where(first.repeated | just_before.repeated, just_before.in_row_order() + 1, times)
        return others if len(np.unique(others)) > len(np.unique(times)) else times


def time_cells(table: Table, layout: TimeLayout, columns: dict[int, Column]) -> TimeCells:
    """Join dates with their times of day and their zone's label, and split spans into a start and an end."""
    days = starts = columns[layout.start]
    ends = None if layout.end is None else columns[layout.end]
    if layout.clock is not None:
        clocks = columns[layout.clock]
        if not table.holds(layout.clock, is_clock):
            dates = replace(days, cells=[date_part(cell) for cell in days.cells])
            return TimeCells(dates, None, clocks, None if layout.part is None else columns[layout.part])
        starts = _with_clock(days, clocks, _midnight_ends_the_day(days, clocks))
        if layout.end_clock is None:
            ends = None
        else:
            same_day = ends is None or ends.cells == days.cells
            ends = _with_clock(ends or days, columns[layout.end_clock], same_day)
    if ends is None and any(split_span(cell)[1] for cell in starts.cells[:100]):
        pairs = [split_span(cell) for cell in starts.cells]
        starts, ends = (replace(starts, cells=[pair[side] for pair in pairs]) for side in (0, 1))
    zones = [columns[n] for n in layout.texts if n in columns and holds_zone_labels(table, n)]
    if zones and (ends is None or len(zones) > 1):
        starts, ends = with_zone_labels(starts, zones[0]), ends and with_zone_labels(ends, zones[-1])
    return TimeCells(starts, ends)


def row_times(table: Table, cells: TimeCells, lengths_s: Floats | None) -> RowTimes:
    """Parse the times and convert them to UTC."""
    if cells.numbers is not None:
        starts, step_s = numbered_starts(table, cells.first, cells.numbers, cells.parts)
        return RowTimes(locate(starts, table), None, np.full(len(starts.wall), step_s), is_numbered=True)
    stamps = parse_stamps([each for each in (cells.first, cells.last) if each], table.dates, steady=True)
    first, *last = (locate(each, table, cells.first.name) for each in stamps)
    return RowTimes(first, last[0] if last else None, lengths_s)


def holds_zone_labels(table: Table, column: int) -> bool:
    """Whether a column is named as a time zone and holds labels such as PST and PDT."""
    is_named = re.search(r"(?i)time.?zone|zeitzone|\btz\b", table.names[column]) is not None
    return is_named and table.holds(column, is_zone_label)


def with_zone_labels(times: Column, labels: Column) -> Column:
    """Add to each time the label of its zone, from a column of its own."""
    return replace(times, cells=list(map(with_zone_label, times.cells, labels.cells)))


def stated_length_s(cell: str) -> float:
    """The seconds in a length such as `15min`, `1 hour` or `PT15M`. NaN for any other text."""
    match = re.fullmatch(r"(?i)(?:PT)?([1-9][0-9]{0,3}) ?(m|mins?|minutes?|minuten|h|hours?)", cell)
    return int(match[1]) * (HOUR_S if match[2][0] in "hH" else 60) if match else np.nan


def _with_clock(days: Column, clocks: Column, midnight_ends_the_day: bool) -> Column:
    spelled = {cell: re.sub(r"^(\d\d?(?::\d\d)?) ?[-–] ?", r"\1 - ", cell) for cell in set(clocks.cells)}
    if midnight_ends_the_day:
        spelled |= {cell: "24:00" for cell in spelled if clock_s(cell) == 0}
    dates = {cell: date_part(cell) for cell in set(days.cells)}
    cells = [f"{dates[day]} {spelled[clock]}" for day, clock in zip(days.cells, clocks.cells, strict=True)]
    return replace(days, name=f"{days.name} {clocks.name}", cells=cells)


def _midnight_ends_the_day(days: Column, clocks: Column) -> bool:
    """Whether each 00:00 stands right after the last hour of its own date, and so means 24:00."""
    midnights = np.flatnonzero(clocks.mask(lambda cell: clock_s(cell) == 0)).tolist()
    return bool(midnights) and all(
        row > 1
        and days.cells[row - 2] == days.cells[row - 1] == days.cells[row]
        and 22 * HOUR_S <= (clock_s(clocks.cells[row - 2]) or 0) < (clock_s(clocks.cells[row - 1]) or 0)
        for row in midnights
    )
