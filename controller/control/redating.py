"""Moves charging records to their true dates when the PC's clock is set.

A record belongs to the bill of the day on which it began. One that began under a wrong clock, such as
1970 after a boot, would otherwise be in no bill at all.
"""

from collections.abc import Collection

from controller.store.records import Session

_STEP_S = 120.0
"""A smaller step of the clock changes no bill, and is left alone."""
_YEAR_2001 = 978_307_200
"""A PC without a working clock battery starts in 1970 or 2000."""
_LONGEST_WRONG_S = 7 * 86_400.0
"""A clock that has run this long without a step is taken to have been right."""
_WRONG_CLOCK = "the controller's clock was not set, so the times are not known"


class Redating:
    """Watches the date against the monotonic clock, which never steps."""

    def __init__(self) -> None:
        self._offset_s: float | None = None
        self._suspect_since: float | None = None
        """The tick from which the clock may be wrong: a step, or a start at an impossible date."""
        self._restored: set[str] = set()
        """The records from before the start. Their times are not by this run's clock."""
        self._closed: dict[str, Session] = {}
        """The records that were closed while the clock may have been wrong."""

    def note_closed(self, session: Session) -> None:
        if self._suspect_since is not None and session.id not in self._restored:
            self._closed[session.id] = session
        if session.arrival < _YEAR_2001:
            session.estimated = session.estimated or _WRONG_CLOCK

    def follow_clock(self, time: float, tick: float, open_sessions: Collection[Session]) -> list[Session]:
        """Gives the records that it has changed."""
        last_offset_s, self._offset_s = self._offset_s, time - tick
        if last_offset_s is None:
            self._restored = {each.id for each in open_sessions}
            self._suspect_since = tick if time < _YEAR_2001 else None
            return self._date_restored(time, open_sessions)

        step_s = self._offset_s - last_offset_s
        if abs(step_s) < _STEP_S:
            if (
                time >= _YEAR_2001
                and self._suspect_since is not None
                and tick - self._suspect_since > _LONGEST_WRONG_S
            ):
                self._suspect_since, self._closed = None, {}
            return []
        moved = self._closed | {each.id: each for each in open_sessions if each.id not in self._restored}
        for session in moved.values():
            _shift(session, step_s)
        self._suspect_since, self._closed = tick, {}
        return [*moved.values(), *self._date_restored(time, open_sessions)]

    def _date_restored(self, time: float, open_sessions: Collection[Session]) -> list[Session]:
        """A stay that began under a wrong clock before a restart is dated now."""
        wrong = [each for each in open_sessions if each.arrival < _YEAR_2001 <= time]
        for session in wrong:
            session.arrival, session.estimated = time, session.estimated or _WRONG_CLOCK
        return wrong


def _shift(session: Session, seconds: float) -> None:
    session.arrival += seconds
    session.seen_at += seconds
    if session.departure is not None:
        session.departure += seconds
    if session.filled_at is not None:
        session.filled_at += seconds
    if session.estimated == _WRONG_CLOCK and session.arrival >= _YEAR_2001:
        session.estimated = None
