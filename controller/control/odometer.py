"""Turning a charger's lifetime counters into energy that is counted exactly once."""

from controller.devices.field import FAILSAFE_TIMEOUT_S
from controller.devices.readings import ChargerReading
from controller.site.equipment import Charger
from controller.store.records import Counter, Odometer

_COARSEST_STEP_KWH = 1.01
"""Some counters move in whole kWh."""
_ROUNDING_KWH = 0.01


def turn(
    before: Odometer | None, charger: Charger, reading: ChargerReading, time: float
) -> tuple[Odometer, float, float]:
    """The odometer after this reading, and the kWh that went into and out of cars since the last."""
    before = before or Odometer(charger.id, time, 0.0, None, None)
    # A charger that we could not hear has kept its power until its timer ran out, at the most.
    hours = min(max(0.0, time - before.seen_at), 2 * FAILSAFE_TIMEOUT_S) / 3600
    energy_kwh = (before.power_kw + reading.power_kw) / 2 * hours
    imported, in_kwh = _count(before.imported, reading.import_kwh, time, charger.max_kw, max(0.0, energy_kwh))
    exported, out_kwh = _count(
        before.exported, reading.export_kwh, time, charger.max_discharge_kw, max(0.0, -energy_kwh)
    )
    return Odometer(charger.id, time, reading.power_kw, imported, exported), in_kwh, out_kwh


def _count(
    counter: Counter | None, reading_kwh: float | None, time: float, rated_kw: float, estimate_kwh: float
) -> tuple[Counter | None, float]:
    """Believe a counter that follows on from where it stood; until it does, go by the power."""
    if counter is None:
        return (None if reading_kwh is None else Counter(reading_kwh, time)), estimate_kwh
    if reading_kwh is not None:
        step_kwh = reading_kwh - counter.reading_kwh
        if step_kwh == 0 and not counter.estimated_kwh and counter.doubted_kwh is None:
            return counter, 0.0
        possible_kwh = 1.25 * rated_kw * max(0.0, time - counter.changed_at) / 3600 + _COARSEST_STEP_KWH
        # Zero is what a charger says before it has asked its meter, so no large step counts from there.
        if counter.reading_kwh == 0:
            possible_kwh = min(possible_kwh, counter.estimated_kwh + estimate_kwh + 2 * _COARSEST_STEP_KWH)
        if -_ROUNDING_KWH <= step_kwh <= possible_kwh:
            return Counter(reading_kwh, time), step_kwh - counter.estimated_kwh
        doubted_kwh = counter.doubted_kwh
        if doubted_kwh is not None and 0 < reading_kwh - doubted_kwh <= estimate_kwh + _COARSEST_STEP_KWH:
            return Counter(reading_kwh, time), estimate_kwh
    return Counter(
        counter.reading_kwh, counter.changed_at, counter.estimated_kwh + estimate_kwh, reading_kwh
    ), estimate_kwh
