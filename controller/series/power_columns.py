"""Finding the column of a table that holds generation or load, or the columns that add up to it."""

import re

from controller.series.tables.column import listed
from controller.series.tables.layout import TimeLayout
from controller.series.tables.numbers import is_missing
from controller.series.tables.registers import Kind, adding_up, candidates, is_meter_reading
from controller.series.tables.table import Table
from controller.series.tables.units import KW_IN, KWH_IN, spaced, unit_among

_POWER_WORDS = re.compile(
    r"power|production|generation|energy|yield|output|leistung|\b[km]?wh?\b"
    r"|energi|puissance|potenza|potencia|vermogen|effekt"
)
_VALUE_WORDS = re.compile(
    r"\b(value|wert|messwert|waarde|valeur|valore?|volume|volum|quantity|menge|verdi)\b"
)


def power_columns(table: Table, layout: TimeLayout, kind: Kind) -> list[int]:
    """The columns that could hold power of this kind, judged by their names."""
    if named := table.source.option("column") or table.default_column:
        return [table.named(named, "column")]
    filled = [n for n in layout.numeric if table.samples[n]]
    columns = [filled[n] for n in candidates([table.names[n] for n in filled], kind)]
    columns = [n for n in columns if not is_meter_reading(table.names[n])] or columns
    for pattern in (_POWER_WORDS, _VALUE_WORDS):
        if fitting := [n for n in columns if pattern.search(spaced(table.names[n]))]:
            return fitting
    return columns


def columns_to_add(table: Table, layout: TimeLayout, kind: Kind) -> list[int]:
    """Return the one column, or the registers that add up. Raise an error if that is not clear."""
    columns = power_columns(table, layout, kind)
    names = [table.names[n] for n in columns]
    if len(columns) == 1:
        return columns
    if not columns:
        numeric = [table.names[n] for n in layout.numeric if table.samples[n]]
        if not numeric:
            raise table.source.error(f"no column holds numbers among {listed(table.names)}")
        hint = table.source.spell("column", "NAME")
        raise table.source.error(
            f"no column could hold {kind} power among {listed(numeric)}; if one does, name it with {hint}"
        )
    whole = [columns[n] for n in adding_up(names)]
    # "Peak demand" and "Off-peak demand" are highest values, which do not add up.
    if len(whole) == 1 or (whole and not re.search(r"\bdemand|\bmax", spaced(names[0]))):
        if len(whole) > 1:
            table.source.note(f"these columns were added: {listed(names)}")
        return whole
    if len(set(names)) == 1 and (finest := _finest(table, columns)) is not None:
        return [finest]
    proposed = next((n for n in columns if unit_among(table.names[n], KW_IN | KWH_IN)), columns[0])
    problem = f"several columns could hold {kind} power among {listed(names)}"
    raise table.source.ask(problem, "column", table.option_value(proposed))


def _finest(table: Table, columns: list[int]) -> int | None:
    """Of columns with one name, such as usage by the hour and by the quarter-hour, find the finest."""
    counts = {n: int((~column.mask(is_missing)).sum()) for n, column in table.read(columns).items()}
    finest, second = sorted(columns, key=counts.__getitem__, reverse=True)[:2]
    return finest if counts[finest] >= 2 * counts[second] else None
