"""Parsing dates and times in the many forms that people and programs write."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

from controller.series.series import DAY_S, HOUR_S, Floats
from controller.series.tables.column import Column
from controller.series.tables.numbers import is_missing
from controller.series.tables.units import squashed

YEARS = range(1971, 2200)

_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_DATE = re.compile(
    r"(?:[^\W\d_]{2,10}\.?,? )??"
    r"(\d{4}[-/.年]\d\d?[-/.月]\d\d?日?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|[12]\d{7}(?=[T :]\d)"
    r"|\d\d?\.?[ /-][^\W\d_]{3,10}\.?,?[ /-](?:\d{4}|\d\d)|[^\W\d_]{3,10}\.? \d\d?(?:st|nd|rd|th)?,? \d{4})"
    r"(?!\d)(.{0,70})"
)
_CLOCK = re.compile(
    r"(?:[T_,: ]+(?:(?P<hour>\d\d?)(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?)"
    r" ?(?P<half>[AP]\.?M\.?)?(?: ?Uhr)?)?"
    r" ?\(?(?:(?:UTC|GMT)?(?P<sign>[-+−])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?"
    r"|(?P<label>[A-Z]{1,4}))?\)?"
    # The zone's name may follow its offset: [Europe/Paris] in Java, (Central European Time) in JavaScript.
    r"(?:\[[\w/+-]+\]|(?<=\d{4}) \([^()]+\))?",
    re.IGNORECASE,
)
_SPAN = re.compile(r" +(?:[-–]|to|bis) +")
_COUNT = re.compile(r"[0-9]{5,14}(?:[.,][0-9]+)?|[0-9][.,][0-9]+[eE]\+?[0-9]{1,2}")
# Only labels that mean one thing: CST and IST, for instance, do not.
_LABEL_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "MEZ": 1,
    "CEST": 2,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AEST": 10,
    "AEDT": 11,
    "JST": 9,
}
_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz mrt maa|apr avr abr|may mai mei maj mag|jun juin giu|jul juil lug|"
    "aug aou ago|sep set|oct okt ott out|nov|dec dez des dic"
)
_MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}


@dataclass(frozen=True, slots=True)
class Stamps:
    """A column's times as written, before a time zone is applied."""

    column: Column
    wall: Floats
    """As written, in seconds since 1970; NaN for an empty cell."""
    offsets_s: Floats
    """From UTC; NaN where the cell gives none."""


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date, with or without a time, or a span between two such."""
    matches = [_DATE.fullmatch(part) for part in split_span(cell) if part]
    return bool(matches) and all(match and _clock(match[2]) for match in matches)


def is_date(cell: str) -> bool:
    """Whether the cell is a date with no time of day."""
    if len(cell) == 8 and cell.isdigit():
        return is_counted_time(cell)
    return (match := _DATE.fullmatch(cell)) is not None and not match[2]


def is_midnight(cell: str) -> bool:
    """Whether the cell is a date with no time, or with the 00:00:00 that databases add to a date."""
    match = _DATE.fullmatch(cell)
    return is_date(cell) or bool(match and (clock := _clock(match[2])) and clock[0] == 0)


def date_part(cell: str) -> str:
    """The date in a cell, without its time. A cell that has no date is returned as it is."""
    if is_day_number(cell):
        return date.fromordinal(int(cell[:5]) + _SPREADSHEET_EPOCH).isoformat()
    return match[1] if (match := _DATE.fullmatch(cell)) else cell


def is_day_number(cell: str) -> bool:
    """Whether the cell is a spreadsheet's number for a whole day, such as 45461."""
    return re.fullmatch(r"[0-9]{5}([.,]0+)?", cell) is not None and is_counted_time(cell)


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day, such as `13:00`, or a span such as `13:00-14:00` or `13-14`."""
    pattern = r"\d\d?(?::\d\d){1,2}(?:\D{0,8}|\.\d{1,7})|\d\d(?::\d\d)? ?[-–] ?\d\d(?::\d\d)?"
    return re.fullmatch(pattern + r"|\d:\d\d ?[-–] ?\d\d?:\d\d", cell) is not None


def clock_s(cell: str) -> float | None:
    """The seconds since midnight of a time of day, or None if the cell is not one."""
    clock = _clock(f" {cell}") if cell else None
    return clock[0] if clock else None


def is_readable_time(cell: str) -> bool:
    """Whether `parse_stamps` can read the cell, with the day and the month in some order."""
    if not (match := _DATE.fullmatch(cell)):
        return is_counted_time(cell)
    return _clock(match[2]) is not None and _is_real_date(match[1])


def with_zone_label(cell: str, label: str) -> str:
    """Add a label such as PDT to a time, if the label is known and the time has no offset of its own."""
    match = _DATE.fullmatch(cell)
    clock = _clock(match[2]) if match else None
    return f"{cell} {label}" if clock and math.isnan(clock[1]) and is_zone_label(label) else cell


def is_zone_label(cell: str) -> bool:
    """Whether the cell is an abbreviation that stands for one offset from UTC."""
    return cell.upper() in _LABEL_HOURS


@lru_cache(maxsize=4096)
def _is_real_date(text: str) -> bool:
    return any(_day(text, order) is not None for order in _orders(text) or ["year-first"])


def is_counted_time(cell: str) -> bool:
    """Whether the cell is a time written as a number: since 1970, a spreadsheet's day, or 202401311300."""
    return _counted(cell) is not None


def split_span(cell: str) -> tuple[str, str]:
    """Split `31.01.2024 13:00 - 14:00` into its start and its end. A single time has an empty end."""
    start, *end = _SPAN.split(cell, 1) if len(cell) < 200 else [cell]
    if end and not _DATE.fullmatch(end[0]) and (day := _DATE.fullmatch(start)):
        if not day[2]:
            return f"{start} {end[0]}", ""
        return start, f"{day[1]} {'24:00' if re.fullmatch('0?0(:00)*', end[0]) else end[0]}"
    return start, "".join(end)


def parse_stamps(
    columns: Sequence[Column], order: str | None = None, *, steady: bool = False
) -> list[Stamps]:
    """Read columns that spell their dates alike.

    `order` is what the file's format is known to use. In a `steady` table the rows follow one another
    closely, which can tell the day from the month.
    """
    split = [_Split(column) for column in columns]
    first_seen = {text: each for each in reversed(split) for text in each.dates}
    order = columns[0].source.option("dates") or order or _detect_date_order(first_seen, steady)
    return [each.stamps(order) for each in split]


class _Split:
    """A column's cells as a few distinct dates, and a time of day for each row."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.dates: dict[str, int] = {}
        """Each date, and the first row that has it."""
        self._firsts = np.full(len(column.cells), -1)
        self._clocks = np.full((len(column.cells), 2), np.nan)
        for row, cell in enumerate(column.cells):
            if match := _DATE.fullmatch(cell):
                self._firsts[row] = self.dates.setdefault(match[1], row)
                clock = _clock(match[2])
            elif is_missing(cell):
                continue
            else:
                clock = _counted(cell)
            if clock is None:
                raise column.error(row, "is not a date and time")
            self._clocks[row] = clock

    def stamps(self, order: str) -> Stamps:
        # The extra last place, which row -1 picks, is for counted times: they carry their own date.
        days = np.zeros(len(self._firsts) + 1)
        for text, row in self.dates.items():
            if (day := _day(text, order)) is None:
                how = (
                    f", read {order}"
                    if _orders(text) and "1970" not in text
                    else f" from {YEARS[0]} to {YEARS[-1]}"
                )
                raise self.column.error(row, f"is not a date{how}")
            days[row] = day
        return Stamps(self.column, days[self._firsts] * DAY_S + self._clocks[:, 0], self._clocks[:, 1])


def _detect_date_order(dates: dict[str, _Split], steady: bool) -> str:
    ambiguous = [text for text in dates if any(_day(text, order) is not None for order in _orders(text))]
    if not ambiguous:
        return "day-first"
    orders = _orders(ambiguous[0])
    misfits = {order: sum(_day(text, order) is None for text in ambiguous) for order in orders}
    fitting = [order for order in orders if misfits[order] == min(misfits.values())]
    differing = [text for text in ambiguous if len({_day(text, order) for order in fitting}) > 1]
    if not differing or misfits[fitting[0]]:
        return fitting[0]
    split = dates[differing[0]]
    if steady and len(split.column.cells) > 4 * len(dates):
        consecutive = [
            order for order in fitting if _are_consecutive(_day(text, order) or 0 for text in dates)
        ]
        if len(consecutive) == 1:
            return consecutive[0]
    raise split.column.ask(split.dates[differing[0]], "can be read as more than one date", "dates", *fitting)


def _are_consecutive(days: Iterable[int]) -> bool:
    distinct = set(days)
    return max(distinct) - min(distinct) == len(distinct) - 1


def _orders(text: str) -> tuple[str, ...]:
    """The orders in which a date of three short numbers is customarily written; none for any other date."""
    match = re.fullmatch(r"\d\d?([-/.]) ?\d\d?[-/.] ?(\d+)", text)
    if not match:
        return ()
    if match[1] == ".":
        return ("day-first",)
    return tuple(_ORDERS) if match[1] == "-" and len(match[2]) == 2 else ("day-first", "month-first")


def _day(text: str, order: str) -> int | None:
    parts = [int(part) for part in re.findall(r"\d+", text)]
    if len(parts) == 1:
        year, month, day = parts[0] // 10_000, parts[0] // 100 % 100, parts[0] % 100
    elif len(parts) == 2:
        name = squashed(re.findall(r"[^\W\d_]{3,}", text)[0])
        (day, year), month = parts, _MONTHS.get(name[:4]) or _MONTHS.get(name[:3], 0)
    else:
        year, month, day = (parts[n] for n in _ORDERS[order if _orders(text) else "year-first"])
    if year < 100 and not re.search(r"\d{4}", text):
        year += 2000 if year < 70 else 1900
    try:
        return date(year, month, day).toordinal() - _EPOCH if year in YEARS else None
    except ValueError:
        return None


@lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[float, float] | None:
    """Parse the text after a date. Returns the seconds into the day, and the offset from UTC or NaN."""
    match = _CLOCK.fullmatch(re.sub(r"\s+", " ", text))
    if not match:
        return None
    hour = int(match["hour"] or 0)
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match["half"][0] in "Pp")
    seconds = (
        hour * HOUR_S + int(match["minute"] or 0) * 60 + float((match["second"] or "0").replace(",", "."))
    )
    offset_s = math.nan
    if match["sign"]:
        offset_s = (int(match["hours"]) * HOUR_S + int(match["minutes"] or 0) * 60) * (
            1 if match["sign"] == "+" else -1
        )
    elif match["label"]:
        if match["label"].upper() not in _LABEL_HOURS:
            return None
        offset_s = _LABEL_HOURS[match["label"].upper()] * HOUR_S
    return (seconds, offset_s) if seconds <= DAY_S else None


def _counted(cell: str) -> tuple[float, float] | None:
    if not _COUNT.fullmatch(cell):
        return None
    if cell.isdigit() and len(cell) in (8, 12, 14) and cell.startswith("20"):
        day, clock = _day(cell[:8], "year-first"), _clock(f" {cell[8:]}")
        return None if day is None or clock is None else (day * DAY_S + clock[0], math.nan)
    count = float(cell.replace(",", "."))
    if 36_526 <= count < 73_051:  # 2000 to 2099
        return round((count + _SPREADSHEET_EPOCH - _EPOCH) * DAY_S), math.nan
    return next(((seconds, 0) for seconds in (count, count / 1000) if 9e8 < seconds < 4.2e9), None)
