"""The hourly series of PVGIS, the European Commission's PV calculator, as CSV or JSON."""

import re
from collections.abc import Iterator
from dataclasses import replace
from zoneinfo import ZoneInfo

from controller.series.tables.table import Row, Table
from controller.series.tables.units import squashed

PROVIDER = "PVGIS"


def pvgis_table(table: Table) -> Table | None:
    """Add PVGIS's conventions: times are in UTC, and P is in W. Returns None for any other table."""
    names = [squashed(name) for name in table.names]
    if not {"time", "hsun", "t2m"} <= set(names):
        return None
    if "p" not in names:
        raise table.source.error('is PVGIS\'s radiation without the column "P"; download it with PV power')
    time = names.index("time")

    def rows() -> Iterator[Row]:
        # A time such as 20200613:0010 is when the satellite took the picture that stands for that hour.
        for number, cells in table.rows():
            yield (
                number,
                [re.sub(r"(?<=\d{8}:\d\d)\d\d", "00", c) if n == time else c for n, c in enumerate(cells)],
            )

    return replace(
        table,
        rows=rows,
        provider=PROVIDER,
        usual_unit="W",
        stamps="start",
        zone=ZoneInfo("UTC"),
        zone_is_fixed=True,
        default_column=table.names[names.index("p")],
        preamble=(),
    )
