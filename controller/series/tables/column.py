"""A column of a table, and error messages that give a cell's line."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from controller.inputs.errors import InputError
from controller.series.series import Mask
from controller.series.source import Source, printable


def quoted(text: str) -> str:
    return f'"{printable(text)}"'


def listed(names: Sequence[str], most: int = 50) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more


@dataclass(frozen=True, slots=True)
class Column:
    """The cells of one column as text, each with its line or entry number."""

    source: Source
    name: str
    cells: list[str]
    numbers: NDArray[np.int64]
    """The number of each cell's line or entry."""
    counted_in: str

    def where(self, kept: Mask) -> "Column":
        return replace(self, cells=list(compress(self.cells, kept)), numbers=self.numbers[kept])

    def blanked(self, rows: Mask) -> "Column":
        """A copy in which the cells of these rows are empty."""
        return replace(
            self, cells=["" if blank else cell for cell, blank in zip(self.cells, rows, strict=True)]
        )

    def mask(self, test: Callable[[str], bool]) -> Mask:
        """Which rows pass `test`. Each distinct text is tested once."""
        results = {cell: test(cell) for cell in set(self.cells)}
        return np.fromiter(map(results.__getitem__, self.cells), bool, len(self.cells))

    def place(self, row: int | np.integer) -> str:
        return f"{self.counted_in} {self.numbers[row]}"

    def places(self, rows: Mask) -> str:
        numbers = np.sort(self.numbers[rows])
        more = f" and {len(numbers) - 10} more" if len(numbers) > 10 else ""
        return f"{self.counted_in} {', '.join(map(str, numbers[:10]))}{more}"

    def problem(self, cell: str | int | np.integer, cause: str) -> str:
        """Describe a problem with a cell, given by its row or by its text."""
        row = self.cells.index(cell) if isinstance(cell, str) else cell
        return f"{self.place(row)}, column {quoted(self.name)}: {quoted(self.cells[row])} {cause}"

    def error(self, cell: str | int | np.integer, cause: str) -> InputError:
        return self.source.error(self.problem(cell, cause))

    def ask(self, cell: str | int | np.integer, cause: str, option: str, *values: str) -> InputError:
        return self.source.ask(self.problem(cell, cause), option, *values)
