"""Reading one series from a table: its rows are chosen, added up where needed, and given their times."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from controller.series.series import Floats, Mask, Series
from controller.series.tables.broken import few_unreadable
from controller.series.tables.column import Column, listed, quoted
from controller.series.tables.intervals import as_series
from controller.series.tables.layout import TimeLayout
from controller.series.tables.names import is_unit_name
from controller.series.tables.numbers import Numbers, is_missing, is_number
from controller.series.tables.registers import Kind, is_meter_reading, is_phase
from controller.series.tables.row_times import TimeCells, row_times, stated_length_s, time_cells
from controller.series.tables.selection import select
from controller.series.tables.start_or_end import Content, StampMeaning, start_or_end
from controller.series.tables.table import Table
from controller.series.tables.timestamps import is_readable_time
from controller.series.tables.units import KW_IN, KWH_IN, squashed, words

_LENGTH_NAME = re.compile("interval|resol|auflosung|period|step|^pas$|duration|length|dauer")
_MAX_TEXT_COLUMNS = 16
"""Only this many columns of labels are read, to bound the memory."""
_MAX_BROKEN_SHARE = 0.05
"""A recording may have this share of unreadable rows. Prices and forecasts may have none."""


@dataclass(frozen=True, slots=True)
class ColumnSeries:
    """One column read as a series, before its unit is converted."""

    series: Series
    """The numbers as they stand in the file."""
    name: str
    """The name of the column."""
    unit: str
    """What the cells, or columns of units and currencies, say."""
    labels: Sequence[str]
    """Which of the table's series it is, such as its area and its auction's sequence."""
    stamps: StampMeaning
    has_intervals: bool
    """Whether the file gives each row an interval, and not only a moment."""
    zone: str
    skipped: int
    """How many of the series' rows gave no value."""


def read_series(
    table: Table,
    layout: TimeLayout,
    values: Sequence[int],
    *,
    kind: Kind | None = None,
    is_forecast: bool = False,
) -> ColumnSeries:
    """Read a series. Without a `kind` of power, the options pick one of the `values` columns.

    With a `kind`, the `values` columns are added. A file that is read in the site's zone may then follow
    other clock changes than the site's.
    """
    content: Content = "forecast" if is_forecast else "recording" if kind else "prices"
    texts = layout.texts[:_MAX_TEXT_COLUMNS]
    columns = table.read([*layout.timing, *texts, *(values if kind else values[:1])])
    times = time_cells(table, layout, columns)
    chosen = select(table, values[:1] if kind else values, times.texts(), [columns[n] for n in texts], kind)
    if chosen.column not in columns:
        columns |= table.read([chosen.column])
    added = [columns[n] for n in (values if kind else [chosen.column])]

    rows = chosen.rows
    if content == "recording" and rows.any():
        rows = rows & ~_broken_rows(times, added, rows)
    numbers = _sum_of_columns(table, [each.where(rows) for each in added])
    if np.isnan(numbers.values).all():
        which = f" for {listed(chosen.labels)}" if chosen.labels else ""
        raise table.source.error(f"column {quoted(added[0].name)} has no values{which}")
    has_value = rows.copy()
    has_value[rows] = ~np.isnan(numbers.values)
    skipped = int((chosen.rows & ~has_value).sum())
    units = _describing(table, texts, chosen.column, _holds_units)
    unit = " ".join([*(_only_text(columns[n].where(has_value)) for n in units), numbers.unit]).strip()

    amounts = numbers.values
    if chosen.registers is not None:
        amounts, kept = _sum_of_rows(amounts, times.where(rows).texts(), chosen.registers.where(rows).cells)
        rows = rows.copy()
        rows[rows] = kept
    lengths = _describing(table, texts, chosen.column, _holds_lengths) if kind else []
    lengths_s = (
        np.array(list(map(stated_length_s, columns[lengths[0]].where(rows).cells))) if lengths else None
    )
    timing = row_times(table, times.where(rows), lengths_s)
    has_intervals = timing.last is not None or timing.is_numbered
    if kind and not has_intervals and is_meter_reading(added[0].name):
        stamps = StampMeaning("start", "each is the moment of a meter reading")
    else:
        stamps = start_or_end(timing, table, content)
    series = as_series(timing, amounts, stamps.marks == "end", kind is not None and timing.first.is_assumed)
    return ColumnSeries(
        series,
        added[0].name,
        unit,
        chosen.labels,
        stamps,
        has_intervals,
        timing.first.describe_zone(),
        skipped,
    )


def _broken_rows(times: TimeCells, values: list[Column], rows: Mask) -> Mask:
    """Find and report the few among `rows` whose time or value cannot be read."""
    broken = np.zeros(len(rows), dtype=bool)
    checks = [(each, is_readable_time, "a date and time") for each in (times.first, times.last) if each]
    for column, is_readable, what in [*checks, *((each, is_number, "a number") for each in values)]:
        own = column.where(rows)
        found = few_unreadable(own, is_readable, _MAX_BROKEN_SHARE)
        if found.any():
            example = quoted(own.cells[found.argmax()])
            own.source.note(f"{own.places(found)}: skipped, because {example} is not {what}")
            broken[rows] |= found
    return broken


def _sum_of_columns(table: Table, columns: list[Column]) -> Numbers:
    """Add columns. A tariff's register may be empty outside its hours, but a phase may not."""
    parsed = [table.numbers(each) for each in columns]
    if len({squashed(each.unit) for each in parsed if each.unit}) > 1:
        raise table.source.error(
            f"these columns have different units: {listed([each.name for each in columns])}"
        )
    values = np.array([each.values for each in parsed])
    needs_all = is_phase(columns[0].name) or is_meter_reading(columns[0].name)
    unknown = np.isnan(values).any(axis=0) if needs_all else np.isnan(values).all(axis=0)
    return Numbers(np.where(unknown, np.nan, np.nansum(values, axis=0)), max(each.unit for each in parsed))


def _sum_of_rows(values: Floats, times: list[str], registers: list[str]) -> tuple[Floats, Mask]:
    """Add the rows of different registers that have the same time. Returns the sums and the rows kept."""
    # A time that one register has twice, as in autumn, stays two rows.
    seen: Counter[tuple[str, str]] = Counter()
    first_rows: dict[tuple[str, int], int] = {}
    owners = np.empty(len(values), dtype=np.intp)
    for row, key in enumerate(zip(times, registers, strict=True)):
        seen[key] += 1
        owners[row] = first_rows.setdefault((key[0], seen[key]), row)
    kept = owners == np.arange(len(values))
    sums = np.bincount(owners, np.nan_to_num(values), len(values))
    known = np.bincount(owners, ~np.isnan(values), len(values))
    needed = len(set(registers)) if is_phase(registers[0]) else 1
    return np.where(known >= needed, sums, np.nan)[kept], kept


def _describing(table: Table, texts: list[int], column: int, test: Callable[[Table, int], bool]) -> list[int]:
    """Find the text columns that pass `test`. Of several with one name, take the next after `column`."""
    by_name: dict[str, int] = {}
    for n in sorted(texts, key=lambda n: (n < column, abs(n - column))):
        if test(table, n):
            by_name.setdefault(squashed(table.names[n]), n)
    found = sorted(by_name.values())
    # "Energy, Energy unit, Power, Power unit": a unit that names the column is the only one for it.
    own = set(words(table.names[column]))
    return [n for n in found if own < set(words(table.names[n]))] or found


def _holds_units(table: Table, column: int) -> bool:
    return is_unit_name(table.names[column]) or table.holds(
        column, lambda cell: cell.lower() in KW_IN | KWH_IN
    )


def _holds_lengths(table: Table, column: int) -> bool:
    is_named = _LENGTH_NAME.search(squashed(table.names[column])) is not None
    return is_named and table.holds(column, lambda cell: stated_length_s(cell) > 0)


def _only_text(column: Column) -> str:
    texts = [cell for cell in dict.fromkeys(column.cells) if not is_missing(cell)]
    if other := next((text for text in texts if squashed(text) != squashed(texts[0])), None):
        raise column.error(other, f"differs from the {quoted(texts[0])} above it")
    return "".join(texts[:1])
