"""Tables of charging records."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo


@dataclass(frozen=True, slots=True)
class RecordedSession:
    session_id: str
    charger_id: str | None
    arrival: float
    departure: float
    delivered_kwh: float
    requested_kwh: float | None = None
    stated_departure: float | None = None
    soc_percent: float | None = None
    capacity_kwh: float | None = None


def read_sessions(path: Path, *, timezone: ZoneInfo | str) -> list[RecordedSession]:
    import pandas as pd

    def at(text: str) -> float:
        return datetime.fromisoformat(text).timestamp()

    found = [
        RecordedSession(
            id_, charger, at(came), at(left), got, *((asked, at(said)) if typed else (None, None))
        )
        for came, left, asked, got, charger, id_, said, typed in pd.read_csv(path).itertuples(index=False)
    ]
    return sorted(found, key=lambda each: each.arrival)


def load_sessions(argument: str | Path, site_zone: ZoneInfo) -> list[RecordedSession]:
    """Read a command's `FILE#option=value`."""
    return read_sessions(Path(argument), timezone=site_zone)
