"""Detects a meter that repeats old values, and tells it from a meter on a steady load.

A meter is frozen when none of its values changes although one should have. That is so in three cases:
its voltage has always moved sooner, its energy counter has always moved sooner at this power, or our own
devices changed their power longer ago than any meter lags.
"""

from typing import NamedTuple

from controller.devices.readings import MeterReading

LONGEST_LAG_S = 65.0
"""Some meters and gateways refresh their values only once a minute."""
_SHORTEST_FREEZE_S = 4.0
"""A working meter may repeat its values for a few cycles."""
_MISSED_KWH = 0.02
"""Energy that a counter may fail to show, on top of twice its largest step."""
_MISSED_KW = 2.0
"""A change of our own power that any meter must show."""
_FEWEST_CHANGES, _CHANGES_KEPT = 3, 20
"""How many changes of a value are needed, and kept, to know how often it moves."""


class FreezeCheck(NamedTuple):
    """What is remembered of one meter."""

    reading: MeterReading | None = None
    seen_at: float = 0.0
    changed_at: float = 0.0
    own_kw: float = 0.0
    """The power of our own devices when the reading last changed."""
    own_changed_at: float | None = None
    voltage_gaps_s: tuple[float, ...] = ()
    counter_steps_kwh: tuple[float, ...] = ()
    was_lost: bool = False
    """The meter was silent since its last change, so that change says nothing of how often it moves."""
    is_frozen: bool = False


def check_frozen(
    before: FreezeCheck, tick: float, reading: MeterReading, own_kw: float, cycle_s: float
) -> FreezeCheck:
    was_lost = before.was_lost or tick - before.seen_at > 1.5 * cycle_s
    still_s = tick - before.changed_at
    gaps_s, steps_kwh = before.voltage_gaps_s, before.counter_steps_kwh
    if reading != before.reading:
        if (old := before.reading) is not None and not (before.is_frozen or was_lost):
            if old.voltages_v != reading.voltages_v:
                gaps_s = (*gaps_s, max(0.0, still_s - cycle_s))[-_CHANGES_KEPT:]
            for first, last in ((old.import_kwh, reading.import_kwh), (old.export_kwh, reading.export_kwh)):
                if first is not None and last is not None and last > first:
                    steps_kwh = (*steps_kwh, last - first)[-_CHANGES_KEPT:]
        return FreezeCheck(reading, tick, tick, own_kw, None, gaps_s, steps_kwh)

    own_changed_at = None
    if abs(own_kw - before.own_kw) >= _MISSED_KW:
        own_changed_at = tick if before.own_changed_at is None else before.own_changed_at
    voltage_stopped = len(gaps_s) >= _FEWEST_CHANGES and still_s >= _SHORTEST_FREEZE_S + 2 * max(gaps_s)
    flowed_kwh = abs(reading.power_kw) * still_s / 3600
    counter_stopped = len(steps_kwh) >= _FEWEST_CHANGES and flowed_kwh > _MISSED_KWH + 2 * max(steps_kwh)
    missed_our_change = own_changed_at is not None and tick - own_changed_at > LONGEST_LAG_S
    is_frozen = still_s >= _SHORTEST_FREEZE_S and (voltage_stopped or counter_stopped or missed_our_change)
    return before._replace(
        seen_at=tick,
        own_changed_at=own_changed_at,
        was_lost=was_lost,
        is_frozen=before.is_frozen or is_frozen,
    )
