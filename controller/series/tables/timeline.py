"""One column of a table as a series: which rows belong to it, and when each starts and ends."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from controller.series.series import DAY_S, Floats, Mask, Series
from controller.series.tables.choice import Facet, choose
from controller.series.tables.column import Column, listed, quoted
from controller.series.tables.instants import Instants, locate, zone_in_name
from controller.series.tables.numbers import is_missing, is_number
from controller.series.tables.table import TIME_WORDS, Table
from controller.series.tables.timestamps import (
    is_clock,
    is_counted_time,
    is_date,
    is_stamp,
    parse_stamps,
    split_span,
)
from controller.series.tables.units import squashed, words
from controller.series.zones import to_wall

_END_WORDS = set(words("end ends ending to until till stop bis ende tot til slut fin"))
_START_WORDS = {"start", "starts", "from", "begin", "mtu", "von", "anfang", "beginn", "van", "fra", "debut"}
_METADATA_WORDS = {"created", "updated", "published", "issued", "exported", "intraday"}
_HOUR_NAMES = {"hour", "hr", "he", "hourending", "stunde", "uur", "hora", "heure", "ora"}
_AREA_NAME = re.compile(r"(price|bidding|market|delivery)?(area|zone)(code|name)?|bzn|country|region|mapcode")
_MAX_LABELS = 200
"""A text column with more distinct values than this does not name series."""


@dataclass(frozen=True, slots=True)
class ColumnSeries:
    """One column read as a series, before its unit is converted."""

    series: Series
    """As the numbers stand in the file."""
    name: str
    """Of the column."""
    unit: str
    """What the cells, or columns of units and currencies, say."""
    labels: Sequence[str] = ()
    """Which of the table's series it is, such as its area and its auction's sequence."""


@dataclass(frozen=True, slots=True)
class TimeLayout:
    """The positions of a table's columns of times, of numbers and of text."""

    start: int
    end: int | None
    clock: int | None
    """Where `start` holds only dates."""
    end_clock: int | None
    numeric: list[int]
    texts: list[int]


def lay_out(table: Table) -> TimeLayout:
    columns = range(len(table.names))
    parts = [set(words(name)) for name in table.names]
    times = [n for n in columns if table.holds(n, is_stamp)] or [
        n
        for n in columns
        if table.holds(n, is_counted_time)
        and (parts[n] & TIME_WORDS or len(table.samples[n][0].split(".")[0]) > 8)
    ]
    usable = [n for n in times if not parts[n] & _METADATA_WORDS] or times

    def rank(n: int) -> tuple[bool, ...]:
        has_zone = zone_in_name(table.names[n]) is not None or bool(
            re.search(r"(Z|[-+]\d\d:\d\d)$", table.samples[n][0])
        )
        varies = len(set(table.samples[n])) > 1
        return (
            not parts[n] & _END_WORDS,
            not table.holds(n, is_date),
            varies,
            has_zone,
            bool(parts[n] & _START_WORDS),
        )

    if named := table.source.option("time"):
        start = table.named(named, "time")
    elif usable:
        start = max(usable, key=rank)
    else:
        raise table.source.ask(f"no column holds times among {listed(table.names)}", "time", "NAME")
    ends = [n for n in usable if n != start and parts[n] & _END_WORDS and not parts[start] & _END_WORDS]
    end = max(ends, key=rank, default=None)
    if end is None and not parts[start] & _END_WORDS:
        # A tariff that has never changed has an end column with nothing in it.
        end = next((n for n in columns if squashed(table.names[n]) == "validto"), None)
    clocks = []
    if table.holds(start, is_date):
        clocks = [n for n in columns if table.holds(n, is_clock) or squashed(table.names[n]) in _HOUR_NAMES]
        clocks.sort(key=lambda n: bool(parts[n] & _END_WORDS))
    others = [n for n in columns if n not in (start, end, *times, *clocks)]
    numeric = [
        n
        for n in others
        if "sequence" not in parts[n] and (table.holds(n, is_number) or not table.samples[n])
    ]
    texts = [n for n in others if n not in numeric and table.samples[n]]
    end_clock = next((n for n in clocks[1:] if parts[n] & _END_WORDS), None)
    return TimeLayout(start, end, clocks[0] if clocks else None, end_clock, numeric, texts)


def read_series(
    table: Table, layout: TimeLayout, values: Sequence[int], *, forgiving: bool = False
) -> ColumnSeries:
    """The one of the `values` columns that the options pick.

    With `forgiving`, a file that is read in the site's zone may follow other clock changes than the site's.
    """
    timing = [n for n in (layout.start, layout.end, layout.clock, layout.end_clock) if n is not None]
    columns = table.read([*timing, *layout.texts[:10], *values[:1]])
    starts, ends = _spans(table, layout, columns)
    keys = _keys(starts, [columns[n] for n in layout.texts[:10]])

    names = [table.names[n] for n in values]
    facets = [Facet(names, table.default_column if table.default_column in names else None, is_area=False)]
    facets += [_facet(key) for key in keys]
    facets += [Facet([table.area])] if table.area else []
    name, *labels = choose(facets, table.source)
    if names.count(name) > 1:
        raise table.source.error(f"has two columns named {quoted(name)}")
    chosen = values[names.index(name)]
    cells = columns.get(chosen) or table.read([chosen])[chosen]

    rows = np.ones(len(starts.cells), dtype=bool)
    for key, label in zip(keys, labels, strict=False):
        rows &= np.fromiter((cell == label for cell in key.cells), bool, len(rows))
    numbers = table.numbers(cells.where(rows))
    if np.isnan(numbers.values).all():
        raise table.source.error(
            f"column {quoted(name)} has no values{' for ' + listed(labels) if labels else ''}"
        )
    stamps = parse_stamps([each.where(rows) for each in (starts, ends) if each], table.dates, steady=True)
    instants = [locate(each, table, starts.name) for each in stamps]
    series = _as_series(instants, numbers.values, forgiving and instants[0].is_assumed)

    has_value = rows.copy()
    has_value[rows] = ~np.isnan(numbers.values)
    units = [each.where(has_value) for each in columns.values() if _is_of_units(each)]
    return ColumnSeries(series, name, " ".join([*map(_only_text, units), numbers.unit]).strip(), labels)


def _spans(table: Table, layout: TimeLayout, columns: dict[int, Column]) -> tuple[Column, Column | None]:
    """The text of each row's start and, if the table gives it, its end."""
    days = starts = columns[layout.start]
    ends = None if layout.end is None else columns[layout.end]
    if layout.clock is not None:
        starts = _with_clock(days, columns[layout.clock])
        ends = (
            None
            if layout.end_clock is None
            else _with_clock(ends or days, columns[layout.end_clock], ends is None)
        )
    if ends is None and any(split_span(cell)[1] for cell in starts.cells[:100]):
        pairs = [split_span(cell) for cell in starts.cells]
        return replace(starts, cells=[pair[0] for pair in pairs]), replace(
            starts, cells=[pair[1] for pair in pairs]
        )
    return starts, ends


def _with_clock(days: Column, clocks: Column, ends_the_day: bool = False) -> Column:
    distinct = set(clocks.cells)
    spelled = {cell: re.sub(r"^(\d\d(?::\d\d)?) ?[-–] ?", r"\1 - ", cell) for cell in distinct}
    if all(cell.isdecimal() and len(cell) < 3 for cell in distinct):
        # Markets number the hours from 1 to 24; clocks, from 0 to 23.
        hours = set(map(int, distinct))
        counted = clocks.source.option("stamps") or (
            "start" if 0 in hours else "end" if 24 in hours else None
        )
        if counted is None:
            raise clocks.ask(0, "may be the hour that starts or that ends then", "stamps", "start", "end")
        first = {cell: int(cell) - (counted == "end") for cell in distinct}
        spelled = {cell: f"{hour}:00 - {hour + 1}:00" for cell, hour in first.items()}
    elif ends_the_day:
        spelled |= {cell: "24:00" for cell in distinct if re.fullmatch("0?0(:00)+", cell)}
    cells = [f"{day} {spelled[clock]}" for day, clock in zip(days.cells, clocks.cells, strict=True)]
    return replace(days, name=f"{days.name} {clocks.name}", cells=cells)


def _is_of_units(column: Column) -> bool:
    return squashed(column.name) in ("unit", "units", "currency", "einheit", "priceunit")


def _only_text(column: Column) -> str:
    texts = [cell for cell in dict.fromkeys(column.cells) if not is_missing(cell)]
    if other := next((text for text in texts if squashed(text) != squashed(texts[0])), None):
        raise column.error(other, f"differs from the {quoted(texts[0])} above it")
    return "".join(texts[:1])


def _keys(starts: Column, texts: list[Column]) -> list[Column]:
    """The columns that tell which series a row belongs to."""
    keys = [each for each in texts if _AREA_NAME.fullmatch(squashed(each.name))]
    for each in texts:
        if "sequence" in words(each.name):
            numbers = {cell: "".join(re.findall("[0-9]+", cell)[-1:]) or "1" for cell in set(each.cells)}
            labels = {cell: f"sequence {number}" for cell, number in numbers.items()}
            keys.append(replace(each, cells=[labels[cell] for cell in each.cells]))

    def distinct(columns: list[Column]) -> int:
        return len(set(zip(starts.cells, *(each.cells for each in columns), strict=True)))

    # Any other column counts only where it tells apart rows that have the same time.
    for each in texts:
        if each.name not in {key.name for key in keys} and 1 < len(set(each.cells)) <= _MAX_LABELS:
            keys += [each] if distinct([*keys, each]) > 1.1 * distinct(keys) else []
    return keys


def _facet(key: Column) -> Facet:
    labels = sorted(set(key.cells))
    is_sequence = "sequence" in words(key.name)
    return Facet(labels, "sequence 1" if is_sequence and "sequence 1" in labels else None)


def _as_series(instants: list[Instants], values: Floats, forgiving: bool) -> Series:
    first = instants[0]
    column, source = first.stamps.column, first.stamps.column.source
    times, has_value = first.in_row_order(), ~np.isnan(values)
    if (timeless := np.isnan(times) & has_value).any():
        raise column.error(timeless.argmax(), "is not a date and time")
    said = source.option("stamps") or ("end" if _END_WORDS & set(words(column.name)) else "start")
    closes = said == "end" and len(instants) == 1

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
    if len(instants) > 1:
        starts, ends = times[rows], _stated_ends(first, instants[1], times, rows, has_value)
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
    """Each row lasts until the next, unless that is so late that rows are missing. The step may change."""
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

    # Exports garble the ends around a clock change; the starts there are sound.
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
