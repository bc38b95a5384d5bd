"""`wattyard prices`: show how a price file is understood."""

import json
import math
from collections import Counter
from datetime import UTC, tzinfo
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from controller.clock import as_datetime
from controller.series.prices import Prices, parse_prices
from controller.series.source import FLAG, SeriesOptions, make_source, split_argument
from controller.series.tables.documents import load

_ROWS_SHOWN = 100  # A longer series is shown by its first and last rows.


def _option(help_: str, metavar: str) -> typer.models.OptionInfo:
    info: typer.models.OptionInfo = typer.Option(help=help_, metavar=metavar)
    return info


def prices(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A provider's download, or a table of time and price.")
    ],
    series: Annotated[str | None, _option("The area or column, where the file has several.", "NAME")] = None,
    timezone: Annotated[str | None, _option("The zone of times for which the file gives none.", "TZ")] = None,
    unit: Annotated[
        str | None, _option("Such as EUR/MWh or ct/kWh, where the file does not say.", "UNIT")
    ] = None,
    dates: Annotated[str | None, _option("day-first, month-first or year-first.", "ORDER")] = None,
    decimal: Annotated[str | None, _option("point or comma.", "MARK")] = None,
    encoding: Annotated[str | None, _option("Such as cp1251, where the file is not UTF-8.", "NAME")] = None,
    time: Annotated[str | None, _option("The column of times.", "COLUMN")] = None,
    stamps: Annotated[str | None, _option("start or end: what a row's time marks.", "WHICH")] = None,
    sheet: Annotated[str | None, _option("The sheet, where a workbook has several tables.", "NAME")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every interval as JSON.")] = False,
) -> None:
    """Show how a price file is understood."""
    flags = {
        "series": series,
        "timezone": timezone,
        "unit": unit,
        "dates": dates,
        "decimal": decimal,
        "encoding": encoding,
        "time": time,
        "stamps": stamps,
        "sheet": sheet,
    }
    path, options = split_argument(file, list(SeriesOptions.model_fields))
    options |= {name: value for name, value in flags.items() if value is not None}
    source = make_source(path, SeriesOptions, options, FLAG)
    found = parse_prices(load(source), source)
    if as_json:
        _print_json(found)
    else:
        _print_summary(found, ZoneInfo(source.options.timezone) if source.options.timezone else UTC)


def _print_json(found: Prices) -> None:
    series = found.series
    intervals = [
        {
            "start": as_datetime(start).isoformat(),
            "end": as_datetime(end).isoformat() if math.isfinite(end) else None,
            "per_kwh": float(f"{value:.12g}"),
        }
        for start, end, value in zip(
            series.starts.tolist(), series.ends.tolist(), series.values.tolist(), strict=True
        )
    ]
    print(json.dumps({"currency": found.currency, "intervals": intervals}))


def _print_summary(found: Prices, zone: tzinfo) -> None:
    series = found.series

    def when(time: float) -> str:
        return as_datetime(time, zone).isoformat(" ", "minutes") if math.isfinite(time) else "further notice"

    lengths = Counter(((series.ends - series.starts) / 60).tolist())
    regular = len(lengths) <= 3 and math.inf not in lengths
    step = " and ".join(f"{each:g}" for each in lengths) + " minutes" if regular else "varying length"
    print(f"{len(series):,} intervals of {step}, from {when(series.starts[0])} until {when(series.ends[-1])}")
    print(
        f"{found.currency or 'Unstated currency'} per kWh: lowest {series.values.min():.5f}, "
        f"mean {series.values.mean():.5f}, highest {series.values.max():.5f}; "
        f"{(series.values < 0).sum():,} negative"
    )
    if found.is_exaa_auction:
        print("These are sequence 2, from EXAA's auction. Suppliers' day-ahead prices are sequence 1.")
    if found.licence:
        print(f"Source and licence: {found.licence}")
    gaps = (series.ends[:-1] < series.starts[1:]).nonzero()[0]
    for n in gaps[:5]:
        print(f"No price from {when(series.ends[n])} until {when(series.starts[n + 1])}")
    if len(gaps) > 5:
        print(f"and {len(gaps) - 5:,} more gaps")
    print()
    rows = range(len(series))
    for n in rows if len(series) <= _ROWS_SHOWN else [*rows[:5], None, *rows[-5:]]:
        print("…" if n is None else f"{when(series.starts[n])}  {series.values[n]:9.5f}")
