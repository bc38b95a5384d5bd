"""Tables with a row for each day and a column for each interval, turned into a row for each interval."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from controller.series.tables.finding import SeparatedText, table_from
from controller.series.tables.layout import holds_ids
from controller.series.tables.names import says_end
from controller.series.tables.numbers import is_missing, is_number
from controller.series.tables.table import BLANKS, MAX_COLUMNS, MAX_ROWS, Row, Table
from controller.series.tables.timestamps import is_clock, is_date, is_midnight
from controller.series.tables.units import KW_IN, KWH_IN, unit_among

_MIN_INTERVALS = 23
"""The hours of the shortest day."""
_NUMBERED = re.compile(
    r"(?i)(?:h|he|hr|hour|hour ending|hora|ora|uur|stunde|heure|hh|p|period|periodo|q|qh|int|interval"
    r"|k?wh|kw)?[ _.]?([0-9]{1,3})h?|h([0-9]{1,2})q([1-4])"
)
_UNIT_SUFFIX = re.compile(r"(?i) ?[\[(]?\b[km]?wh?[\])]?$")


def day_rows_table(split: SeparatedText) -> Table | None:
    """Read a table whose header lists the intervals of a day. Returns None for any other text."""
    for row, (_, header) in enumerate(split.head[:-1]):
        if len(header) < _MIN_INTERVALS or not (found := _interval_columns(header)):
            continue
        name, intervals = found
        for first in range(row + 1, min(row + 3, len(split.head))):
            cells = split.head[first][1]
            days = [n for n, cell in enumerate(cells) if n not in intervals and is_midnight(cell)]
            if days:
                return _row_for_each_day(table_from(split, first, days[0]), days[0], name, intervals)
        dates = {cell for _, cells in split.head[:row] for cell in cells if is_date(cell)}
        if len(dates) == 1:
            return _row_for_each_series(split, row, dates.pop(), name, intervals)
    return None


def _interval_columns(header: list[str]) -> tuple[str, dict[int, str]] | None:
    """Find the columns that are intervals. Returns a name for them, and each one's time of day or number."""
    cells = [_UNIT_SUFFIX.sub("", cell) for cell in header]
    clocks = {n: cell for n, cell in enumerate(cells) if is_clock(cell)}
    if len(set(clocks.values())) >= _MIN_INTERVALS:
        return "end time" if any(map(says_end, header[: min(clocks)][-1:])) else "time", clocks
    numbers = {
        n: int(match[1]) if match[1] else 4 * (int(match[2]) - 1) + int(match[3])
        for n, cell in enumerate(cells)
        if (match := _NUMBERED.fullmatch(cell))
    }
    for _, group in groupby(numbers, key=lambda n: n - numbers[n]):
        run = list(group)
        if len(run) >= _MIN_INTERVALS and numbers[run[0]] <= 1:
            return "period", {n: str(numbers[n]) for n in run}
    return None


def _row_for_each_day(table: Table, day: int, name: str, intervals: dict[int, str]) -> Table:
    # Other numbers in a row, such as the day's total, are not values of an interval.
    labels = [
        n
        for n in range(len(table.names))
        if n != day and n not in intervals and (not table.holds(n, is_number) or holds_ids(table, n))
    ]
    labels = [n for n in labels if table.samples[n]]

    def rows() -> Iterator[Row]:
        count = 0
        for number, cells in table.rows():
            cells = cells + [""] * (len(table.names) - len(cells))
            kept = [cells[n] for n in labels]
            for n, interval in intervals.items():
                # Hour 25 has a column on every day, and a value on only one.
                if name != "period" or not is_missing(cells[n].strip(BLANKS)):
                    yield number, [cells[day], interval, cells[n], *kept]
            if (count := count + len(intervals)) > MAX_ROWS:
                raise table.source.error(f"has more than the limit of {MAX_ROWS:,} intervals")

    unit = unit_among(re.sub(r"\d", " ", table.names[min(intervals)]), KW_IN | KWH_IN)
    names = [
        table.names[day],
        name,
        f"value [{unit}]" if unit else "value",
        *(table.names[n] for n in labels),
    ]
    return replace(table, names=names, rows=rows)


def _row_for_each_series(
    split: SeparatedText, header_row: int, date: str, name: str, intervals: dict[int, str]
) -> Table | None:
    """Read a report of one day: the date is in the title, and each row is a series with its name in front."""
    header_line, first = split.head[header_row][0], min(intervals)
    series = []
    for number, cells in split.rows():
        if number > header_line and any(is_number(cell.strip(BLANKS)) for cell in cells[first:]):
            series.append(cells)
            if len(series) > MAX_COLUMNS:
                raise split.source.error(f"has more than the limit of {MAX_COLUMNS} series")
    if not series:
        return None
    names = [" ".join(cells[:first]).strip(BLANKS) or f"row {n}" for n, cells in enumerate(series, 1)]
    rows = [
        (n + 1, [date, interval, *values])
        for n, interval in intervals.items()
        if "".join(values := [cells[n] if n < len(cells) else "" for cells in series]).strip(BLANKS)
    ]
    preamble = [cells for _, cells in split.head[:header_row]]
    return Table(split.source, ["date", name, *names], lambda: rows, "cell", preamble, split.decimal)
