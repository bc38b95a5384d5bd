"""Telling a meter that is stuck on old values from a load that is steady."""

from collections import deque

from controller.control.dispatch.background import LONGEST_LAG_S
from controller.devices.readings import MeterReading

_PATIENCE_S = 4.0
_MISSED_KWH = 0.02
_MISSED_KW = 2.0
_EVIDENCE = 3


class FreezeWatch:
    """A meter is frozen when not one of its values changes, though one should have.

    That is so when its voltage, or a counter with power flowing, has always moved sooner; or when our own
    devices changed their power longer ago than any meter lags.
    """

    def __init__(self) -> None:
        self._last: MeterReading | None = None
        self._since = 0.0
        self._own_kw = 0.0
        self._moved_at: float | None = None
        self._voltage_gaps_s: deque[float] = deque(maxlen=20)
        self._counter_steps_kwh: deque[float] = deque(maxlen=20)
        self._is_frozen = False
        self._seen_at = 0.0
        self._was_lost = False
        """Since its last change. That says nothing of how often its values move."""

    def is_frozen(self, tick: float, reading: MeterReading, own_kw: float, cycle_s: float) -> bool:
        self._was_lost |= tick - self._seen_at > 1.5 * cycle_s
        self._seen_at = tick
        if reading != self._last:
            if self._last is not None and not (self._is_frozen or self._was_lost):
                self._learn(self._last, reading, tick - self._since - cycle_s)
            self._last, self._since, self._own_kw = reading, tick, own_kw
            self._moved_at, self._is_frozen, self._was_lost = None, False, False
            return False
        still_s = tick - self._since
        if abs(own_kw - self._own_kw) < _MISSED_KW:
            self._moved_at = None
        elif self._moved_at is None:
            self._moved_at = tick
        gaps_s, steps_kwh = self._voltage_gaps_s, self._counter_steps_kwh
        self._is_frozen |= still_s >= _PATIENCE_S and (
            (len(gaps_s) >= _EVIDENCE and still_s >= _PATIENCE_S + 2 * max(gaps_s))
            or (
                len(steps_kwh) >= _EVIDENCE
                and abs(reading.power_kw) * still_s / 3600 > _MISSED_KWH + 2 * max(steps_kwh)
            )
            or (self._moved_at is not None and tick - self._moved_at > LONGEST_LAG_S)
        )
        return self._is_frozen

    def _learn(self, old: MeterReading, new: MeterReading, still_s: float) -> None:
        if old.voltages_v != new.voltages_v:
            self._voltage_gaps_s.append(max(0.0, still_s))
        for before, after in ((old.import_kwh, new.import_kwh), (old.export_kwh, new.export_kwh)):
            if before is not None and after is not None and after > before:
                self._counter_steps_kwh.append(after - before)
