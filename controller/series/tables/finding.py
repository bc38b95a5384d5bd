"""Finding the table in separated text: its separator, its header and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

from controller.series.source import Source
from controller.series.tables.names import TIME_WORDS
from controller.series.tables.numbers import is_number
from controller.series.tables.table import BLANKS, MAX_COLUMNS, MAX_ROWS, Row, Table
from controller.series.tables.timestamps import is_counted_time, is_stamp
from controller.series.tables.units import is_unit, words

_SEPARATORS = "\t;|,"
_HEAD_ROWS = 100
"""The rows that are searched for the header."""


@dataclass(frozen=True, slots=True)
class SeparatedText:
    """A text as it looks when it is split at one separator."""

    source: Source
    text: str
    separator: str
    head: list[Row]
    """The first rows that are not empty, without the blanks around their cells."""

    @property
    def decimal(self) -> str | None:
        """The decimal mark that the separator implies, if any."""
        return "." if self.separator == "," else None

    def rows(self) -> Iterator[Row]:
        """Every row that is not empty."""
        number = 0
        try:
            for number, cells in _split(self.text, self.separator, strict=True):
                yield number, cells
        except csv.Error as error:
            is_ours = str(error).startswith("line")
            raise self.source.error(
                str(error) if is_ours else f"after line {number}: a quote is not closed"
            ) from None


TextReader = Callable[[SeparatedText], Table | None]
"""Returns the table of one special layout, or None if the text does not have that layout."""


def find_table(text: str, source: Source, readers: Sequence[TextReader] = ()) -> Table:
    """Try each of `readers`, and then look for an ordinary table with a time in each row."""
    if not text.strip(BLANKS):
        raise source.error("is empty")
    if text.count("\n") > MAX_ROWS + _HEAD_ROWS:
        raise source.error(f"has more than the limit of {MAX_ROWS:,} rows")
    if long_line := re.search(r"(?m)^.{100000}", text):
        raise source.error(f"line {text.count(chr(10), 0, long_line.start()) + 1}: is too long for a table")
    splits = [SeparatedText(source, text, separator, _head(text, separator)) for separator in _SEPARATORS]
    for reader in readers:
        for split in splits:
            if table := reader(split):
                return table
    for is_time in (is_stamp, is_counted_time):
        for split in splits:
            if start := _data_start(split.head, is_time):
                return table_from(split, *start)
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
        if "".join(cells).strip(BLANKS):
            yield number, cells
        number = reader.line_num + 1


def _has_swallowed_rows(cell: str, separator: str) -> bool:
    parts = (part.strip(BLANKS) for line in cell.split("\n")[1:] for part in line.split(separator))
    return any(is_stamp(part) or is_counted_time(part) for part in parts)


def _head(text: str, separator: str) -> list[Row]:
    head = []
    try:
        for number, cells in islice(_split(text, separator), _HEAD_ROWS):
            head.append((number, [cell.strip(BLANKS) for cell in cells[: MAX_COLUMNS + 1]]))
    except csv.Error:
        pass  # Reported, with its line, if this turns out to be the separator.
    return head


def _data_start(head: list[Row], is_time: Callable[[str], bool]) -> tuple[int, int] | None:
    """Find the first row of data and its first column of times. Lines above the header may hold dates too."""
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
    first, *later = (row for row in sure if len(head[row][1]) == width)
    # Details of the export can be as wide as the data. Then the real header follows them.
    if later and timed[first] != timed[later[0]]:
        between = head[later[0] - 1][1]
        if not any(is_time(cell) or is_number(cell) for cell in between):
            first = later[0]
    column, values = timed[first], numbered[first]

    def is_data(cells: list[str]) -> bool:
        has_time = column < len(cells) and is_time(cells[column])
        return has_time or (bool(values) and all(n < len(cells) and is_number(cells[n]) for n in values))

    while first and is_data(head[first - 1][1]):
        first -= 1
    return first, column


def table_from(split: SeparatedText, first: int, time_column: int) -> Table:
    """The table whose data begins at row `first` of the head. The row above that is its header."""
    source, head = split.source, split.head
    above = [cells for _, cells in head[:first]]
    header = above.pop() if above and len(above[-1]) > 1 else []
    names = header
    if above and len(above[-1]) >= len(header) and _is_row_of_units(header, above[-1], time_column):
        header = above.pop()
        names = [
            f"{name} [{unit.strip('[]()')}]" if unit else name
            for name, unit in zip_longest(header, names, fillvalue="")
        ]
    width = max((n + 1 for n, name in enumerate(names) if name), default=len(head[first][1]))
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
        for number, cells in split.rows():
            if number < first_line:
                continue
            stamp = cells[time_column].strip(BLANKS) if time_column < len(cells) else ""
            if not stamp[:1].isdigit() and not is_stamp(stamp):
                if [cell.strip(BLANKS) for cell in cells] == header or cells[0].startswith("#"):
                    continue
                if not any(is_stamp(cell.strip(BLANKS)) for cell in cells):
                    notes.append((number, cells))
                    continue
            # Rows with no time are a footer only if no data follows them.
            yield from notes
            notes.clear()
            if len(cells) > width and "".join(cells[width:]).strip(BLANKS):
                hint = "; a decimal comma needs quotes, or semicolons between cells" * (
                    split.separator == ","
                )
                raise source.error(f"line {number}: has {len(cells)} cells for {width} columns{hint}")
            yield number, cells
        if notes and notes[0][0] not in reported:
            reported.add(notes[0][0])
            source.note(f"line {notes[0][0]}: has no time, so it and all below it were left out as a footer")

    return Table(source, names, rows, preamble=above, decimal=split.decimal)


def _is_row_of_units(cells: list[str], above: list[str], time_column: int) -> bool:
    if time_column >= len(cells) or not above[time_column] or any(map(is_number, above)):
        return False
    under_time = cells[time_column]
    is_pattern = re.search(r"(?i)yy|hh|iso|^\W*(utc|local|cet|text)?\W*$", under_time) is not None
    if sum(map(bool, above)) < max(2, sum(map(bool, cells))):
        return False
    bracketed = all(re.fullmatch(r"[\[(].*[\])]|-?", cell) for cell in cells)
    return bracketed or is_pattern or (any(map(is_unit, cells)) and not TIME_WORDS & set(words(under_time)))
