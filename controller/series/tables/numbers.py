"""Numbers as spreadsheets in any country write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from controller.series.series import Floats
from controller.series.tables.column import Column
from controller.series.tables.units import is_unit, squashed

MISSING = frozenset({"", "-", "--", "–", "—", "na", "n/a", "#n/a", "n/e", "n.a.", "nan", "null", "none"})
LARGEST = 1e15
"""Beyond this a float no longer holds every digit, and no real quantity is so large."""

_PLAIN = re.compile(r"-?[0-9]{1,15}(?:[.,][0-9]+)?")
_FORMATTED = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>[^\d\s().,+-]{1,3})? ?(?P<late_sign>-)?"
    r"(?P<digits>(?:[0-9]{1,3}(?:[ '’][0-9]{3})+)?[0-9.,]*(?:[eE][-+]?[0-9]{1,3})?)"
    r"(?P<minus>-)? ?(?P<after>[^\d\s().,+-][^()]*)?(?(open)\))"
)
_WITH_MARK = {
    ".": re.compile(r"-?(?:[0-9]*|[1-9][0-9]{0,2}(?:,[0-9]{3})+)(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?"),
    ",": re.compile(r"-?(?:[0-9]*|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)(?:,[0-9]*)?(?:[eE][-+]?[0-9]+)?"),
}
_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True, slots=True)
class Numbers:
    """The numbers of one column, and any unit written in its cells."""

    values: Floats
    """NaN where a cell has no value."""
    unit: str
    """What was typed beside the numbers, if anything."""


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return (parts := _digits_and_unit(cell)) is not None and bool(_values_by_mark(parts[0]))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Find the decimal mark from the first number that shows it. 1.234 does not; 1.23 and 0.123 do."""
    for cell in cells:
        if (parts := _digits_and_unit(cell)) and len(readings := _values_by_mark(parts[0])) == 1:
            return next(iter(readings))
    return None


def parse_numbers(column: Column, usual_mark: str | None) -> Numbers:
    """Parse a column. `usual_mark` is the decimal mark to use if its own numbers do not show one."""
    distinct = dict.fromkeys(column.cells, math.nan)
    mark = _MARKS.get(column.source.option("decimal") or "") or decimal_mark(distinct) or usual_mark
    unit = ""
    for cell in distinct:
        if is_missing(cell):
            continue
        digits, cell_unit = _digits_and_unit(cell) or ("", "")
        readings = _values_by_mark(digits, mark or ".,")
        if not readings:
            cause = f"does not go with the decimal {'point' if mark == '.' else 'comma'} of this column"
            raise column.error(cell, cause if _values_by_mark(digits) else "is not a number")
        if len(set(readings.values())) > 1:
            raise column.ask(cell, "may have a decimal mark or a thousands separator", "decimal", *_MARKS)
        if cell_unit and unit and squashed(cell_unit) != squashed(unit):
            raise column.error(cell, f"is in another unit than the {unit} above it")
        unit = unit or cell_unit
        distinct[cell] = next(iter(readings.values()))
        if abs(distinct[cell]) > LARGEST:
            raise column.error(cell, "is too large to be meant")
    return Numbers(np.fromiter(map(distinct.__getitem__, column.cells), np.float64, len(column.cells)), unit)


def _digits_and_unit(cell: str) -> tuple[str, str] | None:
    """Split a cell into its signed digits and the unit beside them. None if it is not a number."""
    if _PLAIN.fullmatch(cell):
        return cell, ""
    match = len(cell) < 60 and _FORMATTED.fullmatch(re.sub("[−–]", "-", unicodedata.normalize("NFKC", cell)))
    if not match or not re.match("[.,]?[0-9]", match["digits"]):
        return None
    unit = f"{match['before'] or ''} {match['after'] or ''}".strip()
    minuses = sum(map(bool, [match["open"], match["sign"] == "-", match["late_sign"], match["minus"]]))
    if minuses > 1 or (unit and not is_unit(unit)):
        return None
    return "-" * minuses + re.sub("[ '’]", "", match["digits"]), unit


def _values_by_mark(digits: str, marks: str = ".,") -> dict[str, float]:
    """Read the digits with each of `marks` as the decimal mark, and keep the readings that are valid."""
    return {
        mark: float(digits.replace("," if mark == "." else ".", "").replace(mark, "."))
        for mark in marks
        if digits and _WITH_MARK[mark].fullmatch(digits)
    }
