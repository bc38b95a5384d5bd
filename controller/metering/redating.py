"""Moves charging records to their true dates when the PC's clock is set.

A record belongs to the bill of the day on which it began. One that began under a wrong clock, such as
1970 after a boot, would otherwise be in no bill at all.
"""

from collections.abc import Collection

from controller.store.records import ChargingRecord

_STEP_S = 120.0
"""A smaller step of the clock changes no bill, and is left alone."""
_YEAR_2001 = 978_307_200
"""A PC without a working clock battery starts in 1970 or 2000."""
_SETTLED_S = 86_400.0
"""A clock that has run this long without a step is taken to be right."""
_WRONG_CLOCK = "the controller's clock was not set, so the times are not known"


class Redating:
    """Watches the date against the monotonic clock, which never steps."""

    def __init__(self) -> None:
        self._offset_s: float | None = None
        """The date less the monotonic clock. It changes only when the date steps."""
        self._right_offset_s: float | None = None
        """The same for the clock that is taken to be right. None until the clock has been set."""
        self._stepped_at = 0.0
        self._restored: set[str] = set()
        """The records from before the start. Their times are not by this run's clock."""
        self._closed: dict[str, ChargingRecord] = {}
        """The records that were closed since the clock left the right time."""

    def note_closed(self, session: ChargingRecord) -> None:
        if not self._is_right() and session.id not in self._restored:
            self._closed[session.id] = session
        if session.arrival < _YEAR_2001:
            session.estimated = session.estimated or _WRONG_CLOCK

    def follow_clock(
        self, time: float, tick: float, open_sessions: Collection[ChargingRecord]
    ) -> list[ChargingRecord]:
        """Gives the records that it has changed."""
        last_offset_s, self._offset_s = self._offset_s, time - tick
        changed = []
        if last_offset_s is None:
            self._restored = {each.id for each in open_sessions}
        elif abs(step_s := self._offset_s - last_offset_s) >= _STEP_S:
            own = {each.id: each for each in open_sessions if each.id not in self._restored}
            changed, self._stepped_at = list((self._closed | own).values()), tick
            for session in changed:
                _shift(session, step_s)
        if time >= _YEAR_2001 and (self._right_offset_s is None or tick - self._stepped_at >= _SETTLED_S):
            self._right_offset_s = self._offset_s
        if self._is_right():
            self._closed = {}
        return changed + self._date_restored(time, open_sessions)

    def _is_right(self) -> bool:
        now_s, right_s = self._offset_s, self._right_offset_s
        return now_s is not None and right_s is not None and abs(now_s - right_s) < _STEP_S

    def _date_restored(self, time: float, open_sessions: Collection[ChargingRecord]) -> list[ChargingRecord]:
        """A stay that began under a wrong clock before a restart is dated now."""
        wrong = [each for each in open_sessions if each.arrival < _YEAR_2001 <= time]
        for session in wrong:
            session.arrival, session.estimated = time, session.estimated or _WRONG_CLOCK
        return wrong


def _shift(session: ChargingRecord, seconds: float) -> None:
    session.arrival += seconds
    session.seen_at += seconds
    if session.departure is not None:
        session.departure += seconds
    if session.filled_at is not None:
        session.filled_at += seconds
    if session.estimated == _WRONG_CLOCK and session.arrival >= _YEAR_2001:
        session.estimated = None
