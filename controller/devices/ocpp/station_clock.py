"""Tells a station's wrong clock from a replay of old messages.

Both give timestamps in the past. But a wrong clock keeps pace with ours, and a replay runs much faster.
"""

from controller.clock import Clock

_TOLERANCE_S = 3.0
"""Timestamps come in whole seconds, and a message takes a moment to arrive."""
_APART_S = 2 * _TOLERANCE_S
"""Two messages that arrive this far apart and show the same error prove a wrong clock."""


class StationClock:
    """How far one station's clock is from ours."""

    def __init__(self, clock: Clock) -> None:
        self.ahead_s = 0.0
        """Negative where it is behind."""
        self._clock = clock
        self._suspected: tuple[float, float] | None = None
        """An error that is not yet proved, and the tick at which it was first seen."""

    def now(self) -> float:
        return self._clock.now() + self.ahead_s

    def age_s(self, time: float | None) -> float:
        """Of something that the station has dated. With no date it is taken to be new."""
        age_s = 0.0 if time is None else self.now() - time
        return age_s if age_s > _TOLERANCE_S else 0.0

    def observe(self, time: float | None, *, is_surely_live: bool) -> None:
        """Take in the time of a sample that has just arrived."""
        if time is None:
            return
        error_s, tick = time - self._clock.now(), self._clock.monotonic()
        if abs(error_s) <= _TOLERANCE_S:
            self.ahead_s, self._suspected = 0.0, None
        elif abs(error_s - self.ahead_s) <= _TOLERANCE_S:
            self._suspected = None
        elif is_surely_live or error_s > self.ahead_s:
            self.ahead_s, self._suspected = error_s, None
        elif self._suspected is None or abs(error_s - self._suspected[0]) > _TOLERANCE_S:
            self._suspected = error_s, tick
        elif tick - self._suspected[1] >= _APART_S:
            self.ahead_s, self._suspected = error_s, None
