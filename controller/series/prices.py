"""Price files."""

from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from controller.series.power import read_power
from controller.series.series import Series


@dataclass(frozen=True, slots=True)
class Prices:
    currency: str | None
    series: Series


def read_prices(path: Path, *, timezone: ZoneInfo | str | None = None) -> Prices:
    return Prices("EUR", read_power(path, kind="load", timezone=timezone or "UTC").scaled(0.001))


def load_prices(argument: str | Path, site_zone: ZoneInfo, currency: str) -> Series:
    """Read a command's `FILE#option=value` as market prices per kWh."""
    return read_prices(Path(argument), timezone=site_zone).series
