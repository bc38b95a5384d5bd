"""Judging the system clock, and keeping limits from outside in force while it is wrong."""

from collections.abc import Iterable
from dataclasses import replace

from controller.clock import Clock, as_datetime
from controller.series.series import DAY_S
from controller.site.outside_limits import OutsideLimit

EARLIEST = 1_420_070_400.0
"""2015. A PC that has lost its clock starts before this, at 1970 or 2000."""
_LAST = 253_370_764_800.0
"""The year 9999, the last that can be printed."""
TOLERANCE_S = 60.0
"""A smaller step is an ordinary correction."""
FAR_AHEAD_S = 60.0 * DAY_S
"""A smaller step forward is most likely right: the PC was off, or its clock has just been set."""
SETTLED_S, SETTLED_WRONG_S = 600.0, float(DAY_S)
"""How long a clock must run without a step to be trusted: after a likely step, and after an unlikely one."""


class ClockWatch:
    """Keeps a trusted time, which runs on from the latest stored time by the monotonic clock.

    It follows the system clock only once that has settled. So a clock that is years ahead for a minute does
    not make the right time look wrong afterwards.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._started = self._stepped = clock.monotonic()
        # Each of these is a time less the monotonic clock, so it changes only when its clock steps.
        self._system = clock.now() - self._started
        self._trusted: float | None = None
        self._is_lower_bound = False
        """The trusted time comes from before a restart, and nobody knows how long the PC was off."""
        self._has_stored = False
        self._newest = 0.0
        """The trusted time when the system clock last agreed with it."""

    def take_in(self, latest: float | None) -> None:
        """Give it the latest stored time. A later call counts only if it has a later time."""
        if latest is None or latest < EARLIEST or (self._has_stored and latest <= self._newest):
            return
        self._has_stored, self._is_lower_bound = True, True
        self._trusted, self._newest = latest - self._clock.monotonic(), latest

    def trusted(self) -> float | None:
        """The trusted time now. None on a new site whose clock has never been set."""
        now, tick = self._clock.now(), self._clock.monotonic()
        if abs(now - tick - self._system) > 1:
            self._system, self._stepped = now - tick, tick
        if now >= EARLIEST:
            ahead_s = 0.0 if self._trusted is None else self._system - self._trusted
            is_likely = now >= self._newest - TOLERANCE_S and ahead_s <= FAR_AHEAD_S
            has_settled = tick - self._stepped >= (SETTLED_S if is_likely else SETTLED_WRONG_S)
            if has_settled or (is_likely and ahead_s <= TOLERANCE_S):
                self._trusted, self._newest, self._is_lower_bound = self._system, now, False
        return None if self._trusted is None else self._trusted + tick

    def trouble(self) -> str | None:
        """The alarm's text while the clock is plainly wrong."""
        trusted, now = self.trusted(), self._clock.now()
        if trusted is None:
            fault = "it has not been set"
        elif now < self._newest - TOLERANCE_S:
            fault = f"that is before the newest stored time, {_text(self._newest)}"
        elif now > trusted + FAR_AHEAD_S:
            fault = f"that is {(now - trusted) / DAY_S:.0f} days after the newest stored time"
        else:
            return None
        return (
            f"the PC's clock says {_text(now)}, and {fault}. Limits from outside are held until it is set. "
            "If it is right, this alarm ends within a day"
        )

    def best_time(self) -> float:
        """The system clock, or the trusted time while that is plainly wrong."""
        return (self.trusted() if self.trouble() else None) or self._clock.now()

    def limits(self, stored: Iterable[OutsideLimit]) -> list[OutsideLimit]:
        """Those that apply now or later, in the system clock's time.

        While the clock is wrong a limit applies by both clocks. If it has been wrong since the start, any
        limit that had not ended may be in force, so each applies at once.
        """
        trusted, now = self.trusted(), self._clock.now()
        stored = [each for each in stored if each.end > each.start]
        if trusted is None or self._trusted is None or self.trouble() is None:
            return [each for each in stored if each.end > now]
        error_s = self._system - self._trusted
        held = [
            replace(
                each,
                start=self._system + self._started if self._is_lower_bound else each.start + error_s,
                end=min(each.end + error_s, _LAST),
            )
            for each in stored
            if each.end > trusted
        ]
        return held + [each for each in stored if each.end > now and each.start < now + FAR_AHEAD_S]


def _text(time: float) -> str:
    return f"{as_datetime(time):%Y-%m-%d %H:%M} UTC"
