"""`Table`, the named columns and rows of text that every format is turned into."""

import re
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from controller.series.source import Source, printable
from controller.series.tables.column import Column, listed, quoted
from controller.series.tables.numbers import Numbers, decimal_mark, is_missing, is_number, parse_numbers
from controller.series.tables.units import is_unit, squashed

MAX_ROWS = 1_000_000
MAX_COLUMNS = 500
"""These two bound the memory and time that one table can take."""

_SAMPLE_ROWS = 100
"""At least this many rows are sampled to tell what a column holds."""
_THINNING = 5
"""A long table's sample keeps every fifth row, again and again. Every second would see only full hours."""
BLANKS = " \t\n\0\x1a\ufeff\u200b\N{NO-BREAK SPACE}"

Row = tuple[int, list[str]]
"""The number of a line or entry, and its cells."""


@dataclass(frozen=True)
class Table:
    """A table found in a file. Each pass parses the rows again, so only the wanted columns are in memory."""

    source: Source
    names: list[str]
    rows: Callable[[], Iterable[Row]]
    counted_in: str = "line"
    preamble: Sequence[Sequence[str]] = ()
    """The cells of the lines above the header."""
    decimal: str | None = "."
    """The decimal mark, where no number shows it."""
    unit: str = ""
    """The unit that the file states outside its columns. The `unit` option must agree with it."""
    provider: str | None = None
    """Whose layout this is, if it was recognised."""
    usual_unit: str = ""
    stamps: str | None = None
    zone: ZoneInfo | None = None
    dates: str | None = None
    default_column: str | None = None
    """These five are what the provider is known to use. The file itself and the options come first."""
    zone_is_fixed: bool = False
    """The provider's standard allows no other zone, so the `timezone` option does not replace `zone`."""
    lacks_year: bool = False
    """The file has only months and days, and they were placed in a year."""
    area: str | None = None
    """What the values are for, where the file says so outside its rows."""
    licence: str | None = None
    """The credit and terms of use, where the file states them."""

    @property
    def title(self) -> str:
        """All the text above the header."""
        return " ".join(cell for cells in self.preamble for cell in cells)

    @cached_property
    def samples(self) -> list[list[str]]:
        """For each column, its cells that hold something, from rows spread over the whole table."""
        kept: list[list[str]] = []
        stride = 1
        for count, (_, cells) in enumerate(self.rows()):
            if count % stride == 0:
                kept.append(cells)
            if len(kept) > _THINNING * _SAMPLE_ROWS:
                kept, stride = kept[::_THINNING], stride * _THINNING
        if not kept:
            raise self.source.error("has no rows of data")
        return [
            [cell for row in kept if n < len(row) and not is_missing(cell := row[n].strip(BLANKS))]
            for n in range(len(self.names))
        ]

    def holds(self, column: int, test: Callable[[str], bool]) -> bool:
        """Whether at least half of a column's cells pass `test`. The others are reported when read."""
        sample = self.samples[column]
        return bool(sample) and 2 * sum(map(test, sample)) >= len(sample)

    def named(self, name: str, option: str) -> int:
        """Find the column that the user gives in `option`: by name, with or without unit, or by number."""
        found = self._matching(name)
        if len(found) > 1:
            problem = f"has several columns named {quoted(name)}, so give the number of one"
            raise self.source.ask(problem, option, *(str(n + 1) for n in found[:3]))
        if not found:
            raise self.source.error(
                f"{option}: there is no column {quoted(name)}; there are {listed(self.names)}"
            )
        return found[0]

    def option_value(self, column: int) -> str:
        """What a user can type to select this column: its name if that is enough, or else its number."""
        for name in (without_unit(self.names[column]), self.names[column]):
            if printable(name) == name and "=" not in name and self._matching(name) == [column]:
                return name
        return str(column + 1)

    def _matching(self, name: str) -> list[int]:
        wanted = squashed(name)
        return (
            [n for n, each in enumerate(self.names) if squashed(each) == wanted]
            or [n for n, each in enumerate(self.names) if squashed(without_unit(each)) == wanted]
            or [n for n in range(len(self.names)) if name == str(n + 1)]
        )

    def read(self, wanted: Sequence[int]) -> dict[int, Column]:
        """Read the `wanted` columns in one pass over the rows."""
        numbers = array("q")
        columns: dict[int, list[str]] = {n: [] for n in wanted}
        for number, cells in self.rows():
            numbers.append(number)
            for n, column in columns.items():
                cell = cells[n].strip(BLANKS) if n < len(cells) else ""
                column.append(column[-1] if column and column[-1] == cell else cell)
        places = np.array(numbers, dtype=np.int64)
        return {
            n: Column(self.source, self.names[n], cells, places, self.counted_in)
            for n, cells in columns.items()
        }

    def numbers(self, column: Column) -> Numbers:
        """Parse a column. If its own numbers do not show the decimal mark, the other columns may."""
        others = (
            cell for n, sample in enumerate(self.samples) if self.holds(n, is_number) for cell in sample
        )
        return parse_numbers(column, decimal_mark(others) or self.decimal)


def without_unit(name: str) -> str:
    """Cut a name before its unit: `Belgien [€/MWh] Original` gives `Belgien`; `Italien (Nord)` stays."""
    for bracket in re.finditer(r"[\[(]([^\[\]()]*)[\])]", name):
        if bracket.start() and is_unit(bracket[1]):
            return name[: bracket.start()].strip()
    return name
