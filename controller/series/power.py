"""Reading a table of generation or load as a series in kW."""

from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.clock import as_datetime
from controller.series.formats.meters import with_power_conventions
from controller.series.power_columns import columns_to_add
from controller.series.power_units import PowerUnit, find_unit
from controller.series.series import DAY_S, HOUR_S, Series
from controller.series.source import PowerOptions, Source, make_source, source_of_argument
from controller.series.tables.column import quoted
from controller.series.tables.documents import load, open_table
from controller.series.tables.layout import lay_out
from controller.series.tables.registers import Kind, is_meter_reading, obis_in
from controller.series.tables.table import Table
from controller.series.tables.timeline import ColumnSeries, read_series

_STANDBY_SHARE = 0.1
"""A generator's negative power up to this share of its peak is standby use. More is a bad value."""


@dataclass(frozen=True, slots=True)
class PowerFile:
    """A file's power, and how the file was understood."""

    series: Series
    """In kW."""
    provider: str | None
    time_columns: list[str]
    value_columns: list[str]
    """More than one if registers were added."""
    unit: PowerUnit
    reading: ColumnSeries


def read_power(
    path: Path, *, kind: Kind, timezone: ZoneInfo | str, rated_kw: float = 0, **options: str | float | None
) -> Series:
    """Read a file of power, in kW. `timezone` is the site's. The options are those of `PowerOptions`."""
    return power_file(make_source(path, PowerOptions, options, site_zone=timezone), kind, rated_kw).series


def load_power(argument: str | Path, kind: Kind, site_zone: ZoneInfo, rated_kw: float = 0) -> Series:
    """Read a command's `FILE#option=value`, in kW."""
    return power_file(source_of_argument(argument, PowerOptions, site_zone), kind, rated_kw).series


def power_file(source: Source, kind: Kind, rated_kw: float = 0) -> PowerFile:
    """Read the source's file as a recording of power."""
    return power_in(open_table(load(source), source), kind, rated_kw)


def power_in(table: Table, kind: Kind, rated_kw: float = 0, *, is_forecast: bool = False) -> PowerFile:
    """Read the power of this kind from a table. `rated_kw` is the generator's rating, if it is known."""
    if table.source.option("year") and not table.lacks_year:
        raise table.source.error("has years of its own, so the option year does not apply")
    table = with_power_conventions(table, kind)
    layout = lay_out(table)
    columns = columns_to_add(table, layout, kind)
    reading = read_series(table, layout, columns, kind=kind, is_forecast=is_forecast)
    unit = find_unit(table, reading, rated_kw)
    series = (
        _mean_power(reading, unit, table.source) if unit.is_energy else reading.series.scaled(unit.factor)
    )
    options = table.source.options
    if isinstance(options, PowerOptions) and options.scale is not None:
        series = series.scaled(options.scale)
    if kind != "load":
        series = _as_generation(series, table.source)
    if not len(series):
        raise table.source.error(f"column {quoted(reading.name)} has no usable values")
    times, values = ([table.names[n] for n in each] for each in (layout.timing, columns))
    return PowerFile(series, table.provider, times, values, unit, reading)


def _mean_power(reading: ColumnSeries, unit: PowerUnit, source: Source) -> Series:
    """Convert energy per interval, or a meter's running total, to mean power in kW."""
    series, name = reading.series, quoted(reading.name)
    if not np.isfinite(series.ends[-1]):
        raise source.error(f"column {name} is energy, so its last row needs an end")
    if _is_running_total(reading):
        source.note(f"column {name} was read as a meter's running total")
        rises = np.diff(series.values)
        falls = rises < 0
        if falls.any():
            source.note(f"column {name} falls {falls.sum()} times; the power around each fall is unknown")
        # After a false low reading, the step back up to the true total is no energy either.
        unknown = falls | np.append(False, falls[:-1])
        moments = series.ends if reading.stamps.marks == "end" else series.starts
        series = Series.between(moments, np.where(unknown, np.nan, rises))
    if not len(series):
        raise source.error(f"column {name} is a meter's running total, but has no two readings that rise")
    return Series(
        series.starts, series.ends, series.values * unit.factor * HOUR_S / (series.ends - series.starts)
    )


def _is_running_total(reading: ColumnSeries) -> bool:
    """Whether the values are named as a running total and mostly rise, or never fall for a day or more."""
    series = reading.series
    rises = np.diff(series.values)
    names = (reading.name, *reading.labels)
    if any(map(is_meter_reading, names)) and (rises < 0).sum() <= 0.1 * len(rises):
        return True
    if len(rises) < 2:
        return False
    # A total is far larger than its steps, and falls only when the meter is replaced or misread.
    is_large = np.median(series.values) > 100 * np.median(abs(rises)) and (rises > 0).any()
    has_code = any(code.is_running_total for name in names if (code := obis_in(name)))
    if has_code and is_large and rises.min() >= 0:
        return True
    if reading.has_intervals and not is_large:
        return False
    is_long = len(series) >= 12 and series.ends[-1] - series.starts[0] >= DAY_S
    falls, gains = (rises < 0).sum(), (rises > 0).sum()
    return bool(is_long and gains > 3 and (falls == 0 or (is_large and falls <= 0.03 * gains)))


def _as_generation(series: Series, source: Source) -> Series:
    """Set a generator's small standby draw to zero. A large negative value is a fault, and becomes a gap."""
    values = series.values
    if -values[values < 0].sum() > values[values > 0].sum() and np.ptp(values) > 2 * abs(values).min() + 1:
        raise source.ask("its generation is mostly negative, where it should be positive", "scale", "-1")
    invalid = values < -max(1.0, _STANDBY_SHARE * values.max())
    if invalid.any():
        first = as_datetime(series.starts[invalid.argmax()]).isoformat()
        source.note(f"{invalid.sum()} values far below zero were left out, the first at {first}")
    return Series(series.starts, series.ends, np.where(invalid, np.nan, np.maximum(values, 0)))
