"""Tables in which the year, month, day, hour and minute each have a column of their own."""

import re
from collections.abc import Iterator
from dataclasses import replace

from controller.series.tables.finding import SeparatedText, table_from
from controller.series.tables.numbered import is_hour_name
from controller.series.tables.table import BLANKS, Row, Table
from controller.series.tables.timestamps import is_stamp
from controller.series.tables.units import squashed

_PART_NAMES = {
    "year": re.compile("year|yr|yyyy|jahr|jaar|annee|ano|anno|ar|vuosi|rok"),
    "month": re.compile("month|mo|monat|maand|mois|mes|mese|maned|manad|kuukausi|miesiac"),
    "day": re.compile("day|dy|tag|dag|jour|dia|giorno|paiva|dzien"),
    "minute": re.compile("minutes?|min|minuut|minuto|minutt?"),
}


def split_dates_table(split: SeparatedText, usual_year: int | None = None) -> Table | None:
    """Read a table with columns for the month and the day. Returns None for any other text.

    `usual_year` is used if neither the table nor the `year` option gives one.
    """
    for first in range(1, len(split.head)):
        header, cells = split.head[first - 1][1], split.head[first][1]
        if len(header) < 3 or any(map(is_stamp, cells)):
            continue
        parts = {
            part: n
            for n, (name, cell) in enumerate(zip(header, cells, strict=False))
            for part, pattern in _PART_NAMES.items()
            if cell.isdecimal() and pattern.fullmatch(squashed(name))
        }
        if "month" in parts and "day" in parts:
            return _with_joined_date(table_from(split, first, parts["month"]), parts, usual_year)
    return None


def _with_joined_date(table: Table, parts: dict[str, int], usual_year: int | None) -> Table:
    source = table.source
    year = source.option("year") or usual_year
    if "year" not in parts and year is None:
        problem = "has months and days, but no year"
        raise (
            source.ask(problem, "year", "2023") if hasattr(source.options, "year") else source.error(problem)
        )
    hour = next((n for n, name in enumerate(table.names) if is_hour_name(name)), None)
    others = [n for n in range(len(table.names)) if n not in parts.values()]

    def rows() -> Iterator[Row]:
        for number, row in table.rows():
            cells = [cell.strip(BLANKS) for cell in row] + [""] * (len(table.names) - len(row))
            this_year = cells[parts["year"]] if "year" in parts else str(year)
            this_year = f"20{this_year}" if len(this_year) == 2 else this_year
            if hour is not None and "minute" in parts:
                cells[hour] = f"{cells[hour]}:{cells[parts['minute']]:0>2}"
            date = f"{this_year}-{cells[parts['month']]}-{cells[parts['day']]}"
            yield number, [date, *(cells[n] for n in others)]

    return replace(
        table, names=["date", *(table.names[n] for n in others)], rows=rows, lacks_year="year" not in parts
    )
