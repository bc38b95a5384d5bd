"""Tables of generation and load."""

from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from controller.series.series import Series

Kind = Literal["pv", "wind", "load"]


def read_power(path: Path, *, kind: Kind, timezone: ZoneInfo | str) -> Series:
    import pandas as pd

    table = pd.read_csv(path)
    times = pd.DatetimeIndex(pd.to_datetime(table.iloc[:, 0]))
    if times.tz is None:
        times = times.tz_localize(timezone, ambiguous=True, nonexistent="shift_forward")
    starts, rows = np.unique(times.as_unit("s").asi8, return_index=True)
    values = table.iloc[:, 1].to_numpy()[rows]
    return Series(starts, starts + np.diff(starts).min(), values if kind == "load" else values.clip(0))


def load_power(argument: str | Path, kind: Kind, site_zone: ZoneInfo, rated_kw: float = 0) -> Series:
    """Read a command's `FILE#option=value`, in kW."""
    return read_power(Path(argument), kind=kind, timezone=site_zone)
