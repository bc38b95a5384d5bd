"""Reading a table of generation or load as a series in kW."""

import re
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from controller.clock import as_datetime
from controller.series.series import DAY_S, HOUR_S, Series
from controller.series.source import PowerOptions, Source, make_source, source_of_argument
from controller.series.tables.column import listed, quoted
from controller.series.tables.documents import load, open_table
from controller.series.tables.table import Table
from controller.series.tables.timeline import ColumnSeries, TimeLayout, lay_out, read_series
from controller.series.tables.units import KW_IN, KWH_IN, squashed, unit_among, words

Kind = Literal["pv", "wind", "load"]

MAX_UNSTATED_KW = 2000
"""Numbers with no unit are kW, but W if they go beyond this and beyond what the generator is rated for."""

_KIND_WORDS: dict[Kind, re.Pattern[str]] = {
    "pv": re.compile(r"\bpv|solar|photovolta"),
    "wind": re.compile(r"\bwind|turbine"),
    "load": re.compile(r"\bload|consum|demand|verbrauch|verbruik|forbruk|\blast\b|usage"),
}
_POWER_WORDS = re.compile(r"power|production|generation|energy|yield|output|leistung|\b[km]?wh?\b")
_NOT_POWER = re.compile(
    r"reactive|apparent|factor|price|speed|\bdir\b|direction|gust|\brad\b|radia|temp|volt"
    r"|current(?! power)|\bm2\b|\bk?var?\b|\bm ?s\b|\bkm h\b"
)
_UNITS = KW_IN | KWH_IN
_STANDBY_SHARE = 0.1
"""A generator's negative power up to this share of its peak is standby use. More is a bad value."""


def read_power(
    path: Path, *, kind: Kind, timezone: ZoneInfo | str, rated_kw: float = 0, **options: str | float | None
) -> Series:
    """In kW. `timezone` is the site's; the options are those of `PowerOptions`: `column`, `unit` and more."""
    source = make_source(path, PowerOptions, options, site_zone=timezone)
    return power_in(open_table(load(source), source), kind, rated_kw)


def load_power(argument: str | Path, kind: Kind, site_zone: ZoneInfo, rated_kw: float = 0) -> Series:
    """Read a command's `FILE#option=value`, in kW."""
    source = source_of_argument(argument, PowerOptions, site_zone)
    return power_in(open_table(load(source), source), kind, rated_kw)


def power_in(table: Table, kind: Kind, rated_kw: float = 0) -> Series:
    layout = lay_out(table)
    columns = power_columns(table, layout, kind)
    if len(columns) != 1:
        names = [table.names[n] for n in columns or layout.numeric]
        problem = f"{'several columns' if columns else 'no column'} could hold {kind} power"
        if not names:
            raise table.source.error(f"no column holds numbers among {listed(table.names)}")
        raise table.source.ask(f"{problem} among {listed(names)}", "column", names[0])
    series = _in_kw(read_series(table, layout, columns, forgiving=True), table, rated_kw)
    options = table.source.options
    if isinstance(options, PowerOptions) and options.scale is not None:
        series = series.scaled(options.scale)
    return series if kind == "load" else _as_generation(series, table.source)


def power_columns(table: Table, layout: TimeLayout, kind: Kind) -> list[int]:
    """The columns that could be meant; one, if all is well."""
    if named := table.source.option("column") or table.default_column:
        return [table.named(named, "column")]
    column_words = {n: " ".join(words(table.names[n])) for n in layout.numeric if table.samples[n]}
    columns = [n for n, name in column_words.items() if not _NOT_POWER.search(name)]
    own = [n for n in columns if _KIND_WORDS[kind].search(column_words[n])]
    unclaimed = [n for n in columns if not any(each.search(column_words[n]) for each in _KIND_WORDS.values())]
    columns = own or unclaimed
    return [n for n in columns if _POWER_WORDS.search(column_words[n])] or columns


def _in_kw(reading: ColumnSeries, table: Table, rated_kw: float) -> Series:
    source, series = table.source, reading.series
    given = source.options.unit
    if given is not None and squashed(given) not in _UNITS:
        raise source.ask(f"{quoted(given)} is not a unit of power or energy", "unit", "kW", "W", "kWh")
    texts = [text for text in (reading.name, reading.unit, table.unit, given) if text]
    units = {unit for text in texts if (unit := unit_among(text, _UNITS))}
    if len({(unit in KW_IN, _UNITS[unit]) for unit in units}) > 1:
        raise source.error(f"these disagree about the unit: {listed(texts)}")
    if units:
        unit = units.pop()
    else:
        in_watts = np.quantile(abs(series.values), 0.99) > max(MAX_UNSTATED_KW, 1.5 * rated_kw)
        unit, other = ("W", "kW") if in_watts else ("kW", "W")
        hint = source.spell("unit", other)
        source.note(
            f"column {quoted(reading.name)} has no unit and was read as {unit}; "
            f"if that is wrong, give one, such as {hint}"
        )
        unit = unit.lower()
    if unit in KW_IN:
        return series.scaled(KW_IN[unit])

    if not np.isfinite(series.ends[-1]):
        raise source.error(f"column {quoted(reading.name)} is energy, so its last row needs an end")
    rises = np.diff(series.values)
    if (
        len(series) >= 12
        and series.ends[-1] - series.starts[0] >= DAY_S
        and rises.min() >= 0
        and (rises > 0).sum() > 3
    ):
        source.note(f"column {quoted(reading.name)} never falls, and was read as a meter's running total")
        series = Series.between(series.ends if source.option("stamps") == "end" else series.starts, rises)
    return Series(
        series.starts, series.ends, series.values * KWH_IN[unit] * HOUR_S / (series.ends - series.starts)
    )


def _as_generation(series: Series, source: Source) -> Series:
    """A generator's small draw at rest counts as nothing; a large negative value is a fault, so unknown."""
    values = series.values
    if -values[values < 0].sum() > values[values > 0].sum() and np.ptp(values) > 2 * abs(values).min() + 1:
        raise source.ask("its generation is mostly negative, where it should be positive", "scale", "-1")
    invalid = values < -max(1.0, _STANDBY_SHARE * values.max())
    if invalid.any():
        first = as_datetime(series.starts[invalid.argmax()]).isoformat()
        source.note(f"{invalid.sum()} values far below zero were left out, the first at {first}")
    return Series(series.starts, series.ends, np.where(invalid, np.nan, np.maximum(values, 0)))
