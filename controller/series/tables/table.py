"""Finding the table in a text: its separator, its header and its rows."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, zip_longest
from zoneinfo import ZoneInfo

import numpy as np

from controller.series.source import Source
from controller.series.tables.column import Column, listed, quoted
from controller.series.tables.numbers import Numbers, decimal_mark, is_missing, is_number, parse_numbers
from controller.series.tables.timestamps import is_counted_time, is_stamp
from controller.series.tables.units import is_unit, squashed, words

MAX_ROWS = 1_000_000
MAX_COLUMNS = 500
"""These two bound the memory and time that one table can take."""

TIME_WORDS = frozenset(
    words("time times timestamp date datetime start starts from begin end to until period hour mtu utc unix")
    + words("epoch datum zeit von bis tijd tid dato arrival departure")
)

_SEPARATORS = "\t;|,"
_HEAD_ROWS = 100
_SAMPLE_ROWS = 200
"""Rows searched for the header, and rows sampled to tell what a column holds."""
_BLANKS = " \t\n\0\x1a\ufeff\u200b\N{NO-BREAK SPACE}"

Row = tuple[int, list[str]]
"""The number of a line or entry, and its cells."""


@dataclass(frozen=True)
class Table:
    """A table found in a file. Each pass parses the rows again, so only the wanted columns are in memory."""

    source: Source
    names: list[str]
    rows: Callable[[], Iterable[Row]]
    counted_in: str = "line"
    title: str = ""
    """What stands above the header."""
    decimal: str | None = "."
    """The decimal mark, where no number shows it."""
    unit: str = ""
    zone: ZoneInfo | None = None
    dates: str | None = None
    default_column: str | None = None
    """These four are what a provider's format is known to use, though its columns do not say."""
    area: str | None = None
    """What the values are for, where the file says so outside its rows."""
    licence: str | None = None
    """The credit and terms of use, where the file states them."""

    @cached_property
    def samples(self) -> list[list[str]]:
        """For each column, its cells that hold something, from rows spread over the whole table."""
        kept: list[list[str]] = []
        stride = 1
        for count, (_, cells) in enumerate(self.rows()):
            if count % stride == 0:
                kept.append(cells)
            if len(kept) > 2 * _SAMPLE_ROWS:
                kept, stride = kept[::2], stride * 2
        if not kept:
            raise self.source.error("has no rows of data")
        return [
            [cell for row in kept if n < len(row) and not is_missing(cell := row[n].strip(_BLANKS))]
            for n in range(len(self.names))
        ]

    def holds(self, column: int, test: Callable[[str], bool]) -> bool:
        """Whether most of a column passes. The odd cell that does not is reported when it is read."""
        sample = self.samples[column]
        return bool(sample) and 2 * sum(map(test, sample)) >= len(sample)

    def named(self, name: str, option: str) -> int:
        """The column that the user names in `option`, with or without its unit."""
        for spelled in (lambda each: each, without_unit):
            for n, each in enumerate(self.names):
                if squashed(spelled(each)) == squashed(name):
                    return n
        raise self.source.error(
            f"{option}: there is no column {quoted(name)}; there are {listed(self.names)}"
        )

    def read(self, wanted: Sequence[int]) -> dict[int, Column]:
        numbers = array("q")
        columns: dict[int, list[str]] = {n: [] for n in wanted}
        for number, cells in self.rows():
            numbers.append(number)
            for n, column in columns.items():
                cell = cells[n].strip(_BLANKS) if n < len(cells) else ""
                column.append(column[-1] if column and column[-1] == cell else cell)
        places = np.array(numbers, dtype=np.int64)
        return {
            n: Column(self.source, self.names[n], cells, places, self.counted_in)
            for n, cells in columns.items()
        }

    def numbers(self, column: Column) -> Numbers:
        others = (
            cell for n, sample in enumerate(self.samples) if self.holds(n, is_number) for cell in sample
        )
        return parse_numbers(column, decimal_mark(others) or self.decimal)


def without_unit(name: str) -> str:
    """`Belgien [€/MWh] Originalauflösungen` gives `Belgien`; `Italien (Nord)` stays."""
    for bracket in re.finditer(r"[\[(]([^\[\]()]*)[\])]", name):
        if bracket.start() and is_unit(bracket[1]):
            return name[: bracket.start()].strip()
    return name


def find_table(text: str, source: Source) -> Table:
    if not text.strip(_BLANKS):
        raise source.error("is empty")
    if text.count("\n") > MAX_ROWS + _HEAD_ROWS:
        raise source.error(f"has more than the limit of {MAX_ROWS:,} rows")
    if long_line := re.search(r"(?m)^.{100000}", text):
        raise source.error(f"line {text.count(chr(10), 0, long_line.start()) + 1}: is too long for a table")
    heads = {separator: _head(text, separator) for separator in _SEPARATORS}
    for is_time in (is_stamp, is_counted_time):
        starts = {separator: _data_start(head, is_time) for separator, head in heads.items()}
        if found := [(separator, start) for separator, start in starts.items() if start]:
            separator, (first, time_column) = found[0]
            return _table(text, source, separator, heads[separator], first, time_column)
    raise source.error(
        f"has no rows of data: none of its first {_HEAD_ROWS} lines has a date beside other values, "
        "with commas, semicolons or tabs between"
    )


def _split(text: str, separator: str, strict: bool = False) -> Iterator[Row]:
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        # A quote that is never closed would swallow the rows below it without a word.
        if (
            strict
            and reader.line_num > number
            and any(map(_has_swallowed_rows, cells, separator * len(cells)))
        ):
            raise csv.Error(f"line {number}: a quote is not closed")
        if "".join(cells).strip(_BLANKS):
            yield number, cells
        number = reader.line_num + 1


def _has_swallowed_rows(cell: str, separator: str) -> bool:
    parts = (part.strip(_BLANKS) for line in cell.split("\n")[1:] for part in line.split(separator))
    return any(is_stamp(part) or is_counted_time(part) for part in parts)


def _head(text: str, separator: str) -> list[Row]:
    head = []
    try:
        for number, cells in islice(_split(text, separator), _HEAD_ROWS):
            head.append((number, [cell.strip(_BLANKS) for cell in cells[: MAX_COLUMNS + 1]]))
    except csv.Error:
        pass  # Reported, with its line, if this turns out to be the separator.
    return head


def _data_start(head: list[Row], is_time: Callable[[str], bool]) -> tuple[int, int] | None:
    """The first row of data, and its first column of times. Export details above it may have dates too."""
    timed = {
        row: next(n for n, cell in enumerate(cells) if is_time(cell))
        for row, (_, cells) in enumerate(head)
        if len(cells) > 1 and any(map(is_time, cells))
    }
    numbered = {
        row: [n for n, cell in enumerate(head[row][1]) if n != column and is_number(cell)]
        for row, column in timed.items()
    }
    sure = [row for row in timed if numbered[row]] or list(timed)[-1:]
    if not sure:
        return None
    width, _ = Counter(len(head[row][1]) for row in reversed(sure)).most_common(1)[0]
    first = next(row for row in sure if len(head[row][1]) == width)
    column, values = timed[first], numbered[first]

    def is_data(cells: list[str]) -> bool:
        has_time = column < len(cells) and is_time(cells[column])
        return has_time or (bool(values) and all(n < len(cells) and is_number(cells[n]) for n in values))

    while first and is_data(head[first - 1][1]):
        first -= 1
    return first, column


def _table(text: str, source: Source, separator: str, head: list[Row], first: int, time_column: int) -> Table:
    above = [cells for _, cells in head[:first]]
    header = above.pop() if above and len(above[-1]) > 1 else []
    names = header
    if above and len(above[-1]) >= len(header) and _is_row_of_units(header, above[-1], time_column):
        header = above.pop()
        names = [
            f"{name} [{unit.strip('[]()')}]" if unit else name
            for name, unit in zip_longest(header, names, fillvalue="")
        ]
    width = max(n + 1 for n, name in enumerate(names) if name) if names else len(head[first][1])
    # A header may leave the last name out, as data frames do for the first.
    if len(names) > width and any(head[first][1][width : len(names)]):
        width = len(names)
    if width > MAX_COLUMNS:
        raise source.error(f"has more than the limit of {MAX_COLUMNS} columns")
    names = [name or f"column {n + 1}" for n, name in zip_longest(range(width), names[:width])]
    first_line = head[first][0]
    reported: set[int] = set()

    def rows() -> Iterator[Row]:
        notes: list[Row] = []
        number = 0
        try:
            for number, cells in _split(text, separator, strict=True):
                if number < first_line:
                    continue
                stamp = cells[time_column].strip(_BLANKS) if time_column < len(cells) else ""
                if not stamp[:1].isdigit() and not is_stamp(stamp):
                    if [cell.strip(_BLANKS) for cell in cells] == header or cells[0].startswith("#"):
                        continue
                    if not any(is_stamp(cell.strip(_BLANKS)) for cell in cells):
                        notes.append((number, cells))
                        continue
                # Rows with no time are a footer only if no data follows them.
                yield from notes
                notes.clear()
                if len(cells) > width and "".join(cells[width:]).strip(_BLANKS):
                    hint = "; a decimal comma needs quotes, or semicolons between cells" * (separator == ",")
                    raise source.error(f"line {number}: has {len(cells)} cells for {width} columns{hint}")
                yield number, cells
        except csv.Error as error:
            problem = (
                str(error) if str(error).startswith("line") else f"after line {number}: a quote is not closed"
            )
            raise source.error(problem) from None
        if notes and notes[0][0] not in reported:
            reported.add(notes[0][0])
            source.note(f"line {notes[0][0]}: has no time, so it and all below it were left out as a footer")

    title = " ".join(cell for cells in above for cell in cells)
    return Table(source, names, rows, title=title, decimal="." if separator == "," else None)


def _is_row_of_units(cells: list[str], above: list[str], time_column: int) -> bool:
    if time_column >= len(cells) or not above[time_column] or any(map(is_number, above)):
        return False
    under_time = cells[time_column]
    is_pattern = re.search(r"(?i)yy|hh|iso|^\W*(utc|local|cet|text)?\W*$", under_time) is not None
    if sum(map(bool, above)) < max(2, sum(map(bool, cells))):
        return False
    bracketed = all(re.fullmatch(r"[\[(].*[\])]|-?", cell) for cell in cells)
    return bracketed or is_pattern or (any(map(is_unit, cells)) and not TIME_WORDS & set(words(under_time)))
