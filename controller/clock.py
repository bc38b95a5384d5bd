"""Time, passed in, so that a day can run in minutes."""

import time
from datetime import UTC, datetime, tzinfo
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since 1970, UTC. It may step: use it for dates, prices and departures only."""

    def monotonic(self) -> float:
        """Seconds that never step: use it for every timer and age."""


class SystemClock:
    def now(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()


class SteppedClock:
    """Stands still until it is advanced."""

    def __init__(self, start: float) -> None:
        self._start = start
        self._elapsed_s = 0.0

    def now(self) -> float:
        return self._start + self._elapsed_s

    def monotonic(self) -> float:
        return self._elapsed_s

    def advance(self, seconds: float) -> None:
        self._elapsed_s += seconds


def as_datetime(seconds: float, zone: tzinfo = UTC) -> datetime:
    return datetime.fromtimestamp(seconds, zone)
