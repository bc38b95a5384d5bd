"""Clocks. Code is given a clock and never reads the system's, so that a simulated day can run in minutes."""

import time
from datetime import UTC, datetime, tzinfo
from typing import Protocol


class Clock(Protocol):
    """A source of wall time and of monotonic time."""

    def now(self) -> float:
        """Seconds since 1970, UTC. It may step: use it for dates, prices and departures only."""

    def monotonic(self) -> float:
        """Seconds that never step: use it for every timer and age."""


class SystemClock:
    """The computer's own clock, which the live service uses."""

    def now(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()


class SteppedClock:
    """A clock for simulations and tests, which moves only when `advance` is called."""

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
