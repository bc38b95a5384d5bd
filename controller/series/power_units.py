"""Finding the unit of a series of generation or load. It is never guessed."""

import re
from dataclasses import dataclass

import numpy as np

from controller.series.series import HOUR_S
from controller.series.tables.column import listed, quoted
from controller.series.tables.names import is_unit_name
from controller.series.tables.numbers import is_number
from controller.series.tables.registers import obis_in
from controller.series.tables.table import Table
from controller.series.tables.timeline import ColumnSeries
from controller.series.tables.units import KW_IN, KWH_IN, spaced, squashed, unit_among

_UNITS = KW_IN | KWH_IN
_SPELLINGS = {"w": "W", "kw": "kW", "mw": "MW", "wh": "Wh", "kwh": "kWh", "mwh": "MWh"}
_POWER_NAME = re.compile("power|leistung|puissance|potenza|potencia|vermogen|effekt")
_PEAK_SHARES = (0.02, 1.5)
"""A generator's peak lies between these shares of its rating. At most one of W, kW and MW can fit."""
_UNIT_IN_TEXT = re.compile(
    r"(?i)(?<![\w/])(?<![\d/] )(?<!per )(?<!pro )(?:[km] ?wh?|wh|(?-i:W)(?![.-]))(?![\w/])"
)
"""A unit on its own. In `50 kW` or `ct/kWh` it belongs to something else."""


@dataclass(frozen=True, slots=True)
class PowerUnit:
    """A unit of power or of energy, and how it is known."""

    name: str
    """Such as `kW` or `Wh`."""
    reason: str

    @property
    def is_energy(self) -> bool:
        return self.name.lower() in KWH_IN

    @property
    def factor(self) -> float:
        """Multiply by this to get kW, or kWh for a unit of energy."""
        return _UNITS[self.name.lower()]


def find_unit(table: Table, reading: ColumnSeries, rated_kw: float) -> PowerUnit:
    """Take the unit from the file, the option, the provider or the generator's rating. Otherwise ask."""
    source = table.source
    given = source.options.unit
    if given is not None and squashed(given) not in _UNITS:
        raise source.ask(f"{quoted(given)} is not a unit of power or energy", "unit", "kW", "W", "kWh")
    stated = {
        "the column's name says so": reading.name,
        "the rows say so": reading.unit,
        "the file says so": table.unit,
        "the option says so": given or "",
    }
    found = [PowerUnit(unit, reason) for reason, text in stated.items() if (unit := _unit_in(text))]
    if len({each.name for each in found}) > 1:
        raise source.error(
            f"these disagree about the unit: {listed([text for text in stated.values() if text])}"
        )
    if found:
        return found[0]
    if reading.unit:
        problem = (
            f"column {quoted(reading.name)} is in {quoted(reading.unit)}, which is no known unit of power"
        )
        raise source.ask(problem, "unit", "kWh", "kW")
    codes = [
        code for text in (reading.name, *reading.labels, *_title_cells(table)) if (code := obis_in(text))
    ]
    for unit, reason in [
        (next(filter(None, map(_unit_in, reading.labels)), None), "the rows say so"),
        (_unit_above_header(table), "the lines above the header say so"),
        (codes[0].unit if codes else None, "the OBIS code says so"),
        (table.usual_unit, f"that is the convention of {table.provider}"),
        (None if reading.series.values.any() else "kW", "every value is zero"),
    ]:
        if unit:
            return PowerUnit(unit, reason)
    if unit := _unit_by_rating(table, reading, rated_kw):
        reason = f"no other unit fits the generator's rating of {rated_kw:g} kW"
        source.note(f"column {quoted(reading.name)} has no unit and was read as {unit}; {reason}")
        return PowerUnit(unit, reason)
    choices = ("kW", "W") if _POWER_NAME.search(spaced(reading.name)) else ("kWh", "kW", "Wh", "W")
    raise source.ask(f"column {quoted(reading.name)} has no unit", "unit", *choices)


def _unit_in(text: str) -> str | None:
    unit = unit_among(text, _UNITS)
    return unit and _SPELLINGS.get(unit, "W")


def _title_cells(table: Table) -> list[str]:
    return [cell for cells in table.preamble for cell in cells]


def _unit_above_header(table: Table) -> str | None:
    """Find a unit in the lines above the header: beside or under the word "unit", or else in a title."""
    lines = table.preamble
    labelled = [
        text
        for row, cells in enumerate(lines)
        for n, cell in enumerate(cells)
        if is_unit_name(cell.partition(":")[0])
        for text in (
            cell.partition(":")[2],
            *cells[n + 1 : n + 2],
            *(lines[row + 1][n : n + 1] if lines[row + 1 :] else ()),
        )
        if squashed(text) in _UNITS
    ]
    # A line with a number, such as "Contracted power (kW);100", is about that number.
    titles = [
        unit
        for cells in lines
        if not any(is_number(cell.rpartition(":")[2].strip()) for cell in cells)
        for cell in cells
        for unit in _UNIT_IN_TEXT.findall(cell)
        if unit != "W" or re.search(r"[\[(]W[\])]|\b(in|en) W\b|^W$", cell)
    ]
    units = set(map(_unit_in, labelled or titles))
    return units.pop() if len(units) == 1 else None


def _unit_by_rating(table: Table, reading: ColumnSeries, rated_kw: float) -> str | None:
    """Tell W from kW and MW by the generator's rating, for values that are named as power or are hourly."""
    series = reading.series
    is_hourly = bool((series.ends - series.starts == HOUR_S).all())
    if not rated_kw or not (is_hourly or _POWER_NAME.search(spaced(reading.name))):
        return None
    scale = getattr(table.source.options, "scale", None) or 1
    share = float(np.quantile(abs(series.values * scale), 0.99)) / rated_kw
    low, high = _PEAK_SHARES
    return next((unit for unit in ("W", "kW", "MW") if low <= share * _UNITS[unit.lower()] <= high), None)
