"""The hourly results of NREL's PVWatts calculator: a typical year, in local standard time."""

from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from controller.series.tables.finding import SeparatedText
from controller.series.tables.split_dates import split_dates_table
from controller.series.tables.table import Table
from controller.series.tables.units import squashed

PROVIDER = "PVWatts"
_USUAL_YEAR = 2023
"""The file names no year. Any year without a 29 February fits its 8,760 hours."""
_OUTPUT = "acsystemoutputw"


def pvwatts_table(split: SeparatedText) -> Table | None:
    """Return the table with its dates and its zone, or None if the text is not from PVWatts."""
    if not any(
        cell[:2].upper() == "AC" and squashed(cell) == _OUTPUT for _, row in split.head for cell in row
    ):
        return None
    table = split_dates_table(split, _USUAL_YEAR)
    if table is None:
        return None
    source = split.source
    year = int(source.option("year") or _USUAL_YEAR)
    if not source.option("year"):
        hint = source.spell("year", "2019")
        source.note(f"is a typical year and names none, so it was placed in {year}; give another with {hint}")
    output = next((name for name in table.names if squashed(name) == _OUTPUT), None)
    table = replace(table, provider=PROVIDER, default_column=output)
    zone = ZoneInfo(source.options.timezone) if source.options.timezone else source.site_zone
    if zone is None:
        return table
    # The offset goes into the name of the date column, where it counts before any other zone.
    minutes = round(_standard_offset(zone, year).total_seconds() / 60)
    offset = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60}:{abs(minutes) % 60:02}"
    return replace(table, names=[f"date (UTC{offset})", *table.names[1:]])


def _standard_offset(zone: ZoneInfo, year: int) -> timedelta:
    """The zone's offset from UTC without summer time, on either half of the globe."""
    return min(datetime(year, month, 1, tzinfo=zone).utcoffset() or timedelta() for month in (1, 7))
