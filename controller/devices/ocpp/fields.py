"""Lenient readers for the fields of a station's JSON. What is missing, empty or absurd is None."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, tzinfo

Json = Mapping[str, object]

_YEAR_2000, _YEAR_2100 = 946_684_800, 4_102_444_800
LONGEST_TEXT = 255
"""Characters. No id or name in OCPP is longer, and more would only fill memory and logs."""


def table(value: object) -> Json:
    return value if isinstance(value, dict) else {}


def tables(value: object) -> list[Json]:
    """The objects of a list. Some stations send one object where a list belongs."""
    return [each for each in (value if isinstance(value, list) else [value]) if isinstance(each, dict)]


def text(value: object) -> str | None:
    """Without control characters, and cut to length."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        return None
    cut = str(value)[:LONGEST_TEXT].strip()
    return (cut if cut.isprintable() else "".join(filter(str.isprintable, cut))) or None


def number(value: object, low: float = -1e15, high: float = 1e15) -> float | None:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        found = float(value)
    except (ValueError, OverflowError):
        return None
    return found if math.isfinite(found) and low <= found <= high else None


def integer(value: object, low: int = -(2**31), high: int = 2**31 - 1) -> int | None:
    found = number(value, low, high)
    return int(found) if found is not None and found.is_integer() else None


def time(value: object, zone: tzinfo) -> float | None:
    """Seconds since 1970. A time with no offset is in `zone`, and a clock that was never set gives None."""
    try:
        moment = datetime.fromisoformat((text(value) or "").upper())
        seconds = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    except (ValueError, OverflowError):
        return None
    return seconds if _YEAR_2000 < seconds < _YEAR_2100 else None


def stamp(seconds: float, *, precise: bool = False) -> str:
    """A time as we send it: in UTC, in whole seconds or else in milliseconds."""
    moment = datetime.fromtimestamp(seconds, UTC)
    return moment.isoformat(timespec="milliseconds" if precise else "seconds").replace("+00:00", "Z")
