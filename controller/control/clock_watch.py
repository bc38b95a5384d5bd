"""Detects a wrong system clock, and keeps limits from outside in force while it is wrong.

A step is a jump of the system clock, as when someone sets it. The monotonic clock never steps, so a step
shows as a change in the difference between the two. See "A wrong clock" in docs/database.md.
"""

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
"""A step smaller than this is an ordinary correction."""
FAR_AHEAD_S = 60.0 * DAY_S
"""A step forward smaller than this is probably right: the PC was off, or its clock has just been set."""
SETTLED_S, SETTLED_WRONG_S = 600.0, float(DAY_S)
"""How long the system clock must run without a step to be trusted: if its time is plausible, and if not."""


class ClockWatch:
    """Keeps a trusted time, against which the system clock is checked.

    The trusted time starts at the latest stored time, and advances with the monotonic clock. It takes over
    the system clock's time at once if that is plausible and at most a minute ahead. Otherwise it waits until
    the system clock has run for a while without a step. So a clock that is years ahead for a minute does not
    make the right time look wrong afterwards.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._start_tick = self._last_step_tick = clock.monotonic()
        # An offset is a time minus the monotonic clock, in seconds, so it is constant until that time steps.
        self._system_offset = clock.now() - self._start_tick
        self._trusted_offset: float | None = None
        self._is_lower_bound = False
        """True while the trusted time comes from before a restart, and so lacks the time the PC was off."""
        self._has_stored = False
        self._newest = 0.0
        """The latest time known to be right: as stored, or when the system clock was last trusted."""

    def take_in(self, latest: float | None) -> None:
        """Start the trusted time at the latest stored time. A further call counts only with a later time."""
        if latest is None or latest < EARLIEST or (self._has_stored and latest <= self._newest):
            return
        self._has_stored, self._is_lower_bound = True, True
        self._trusted_offset, self._newest = latest - self._clock.monotonic(), latest

    def trusted(self) -> float | None:
        """Update the trusted time, and return it. None on a new site whose clock has never been set."""
        now, tick = self._clock.now(), self._clock.monotonic()
        if abs(now - tick - self._system_offset) > 1:
            self._system_offset, self._last_step_tick = now - tick, tick
        if now >= EARLIEST:
            ahead_s = 0.0 if self._trusted_offset is None else self._system_offset - self._trusted_offset
            is_plausible = now >= self._newest - TOLERANCE_S and ahead_s <= FAR_AHEAD_S
            has_settled = tick - self._last_step_tick >= (SETTLED_S if is_plausible else SETTLED_WRONG_S)
            if has_settled or (is_plausible and ahead_s <= TOLERANCE_S):
                self._trusted_offset, self._newest, self._is_lower_bound = self._system_offset, now, False
        return None if self._trusted_offset is None else self._trusted_offset + tick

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
        """The system clock's time, or the trusted time while the system clock is plainly wrong."""
        return (self.trusted() if self.trouble() else None) or self._clock.now()

    def limits(self, stored: Iterable[OutsideLimit]) -> list[OutsideLimit]:
        """The limits that apply now or later, with their start and end in the system clock's time.

        While the system clock is wrong, a limit can be returned twice: shifted so that it applies at the
        trusted time, and as it is stored. If the clock has been wrong since the controller started, the real
        time is unknown. Any limit that had not ended may then be in force, so each applies at once.
        """
        trusted, now = self.trusted(), self._clock.now()
        stored = [each for each in stored if each.end > each.start]
        if trusted is None or self._trusted_offset is None or self.trouble() is None:
            return [each for each in stored if each.end > now]
        error_s = self._system_offset - self._trusted_offset
        held = [
            replace(
                each,
                start=self._system_offset + self._start_tick
                if self._is_lower_bound
                else each.start + error_s,
                end=min(each.end + error_s, _LAST),
            )
            for each in stored
            if each.end > trusted
        ]
        return held + [each for each in stored if each.end > now and each.start < now + FAR_AHEAD_S]


def _text(time: float) -> str:
    return f"{as_datetime(time):%Y-%m-%d %H:%M} UTC"
