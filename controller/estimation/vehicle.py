"""Tells whether the car at a charger is still the same one, and follows its state of charge."""

import math
from enum import Enum, auto
from typing import NamedTuple

from controller.devices.readings import ChargerReading
from controller.estimation.soc import SocEstimate, update_soc

SHORTEST_SWAP_S = 7.0
"""No car can be unplugged and another plugged in faster than this."""
LONGEST_RETURN_S = 30.0
"""A car that can be recognised continues its stay if it is back within this time."""
UNWATCHED_S = 90.0
"""After a longer gap in the readings, it must be shown that the car is the same."""
_OTHER_CAPACITY = 0.1
"""A car's own estimate of its capacity varies by less than this part."""
_SAME_PERCENT, _OTHER_PERCENT = 3.0, 12.0
"""How near to the counted state of charge the same car must be, and how far away another one is."""
_FIRST_REPORTS_S = 60.0
"""Just after plug-in, a charger may still show the last car's state of charge."""
_UNCONFIRMED_JUMP_S = 30.0
"""Some chargers learn the state of charge only once current flows, so a jump may be the first true value."""


class Match(Enum):
    """Whether a reading is of the car that was there before."""

    SAME = auto()
    OTHER = auto()
    UNKNOWN = auto()


class PluggedCar(NamedTuple):
    """What is known of one car."""

    plugged_in_at: float
    session_id: str | None = None
    """The charger's own id for this stay."""
    capacity_kwh: float | None = None
    soc: SocEstimate | None = None


def match(vehicle: PluggedCar, reading: ChargerReading, stored_kwh: float, away_s: float) -> Match:
    """`away_s` is how long the car was not seen, and `stored_kwh` what it has gained in that time."""
    is_quick = away_s < SHORTEST_SWAP_S
    by_battery = _match_battery(vehicle, reading, stored_kwh)
    if vehicle.session_id and reading.session_id:
        if vehicle.session_id == reading.session_id:
            # Some chargers number their sessions from one again after a restart.
            return (
                Match.OTHER if away_s > UNWATCHED_S and _has_other_capacity(vehicle, reading) else Match.SAME
            )
        # A charger that took a bad contact for an unplugging gives the same car a new id.
        return Match.SAME if is_quick and by_battery is Match.SAME else Match.OTHER
    return Match.SAME if is_quick else by_battery


def follow(vehicle: PluggedCar, reading: ChargerReading, stored_kwh: float, tick: float) -> PluggedCar:
    """The same car, after this reading and this gain of energy."""
    # Zero means that the charger has no value: no car arrives with nothing.
    report, soc = reading.soc_percent or None, vehicle.soc
    capacity_kwh = reading.capacity_kwh or vehicle.capacity_kwh
    if soc is None or not capacity_kwh:
        soc = soc if report is None else SocEstimate(report, report)
    else:
        if soc.is_confirmed:
            believe_after_s = math.inf
        else:
            believe_after_s = 0.0 if tick - vehicle.plugged_in_at < _FIRST_REPORTS_S else _UNCONFIRMED_JUMP_S
        soc = update_soc(soc, report, 100 * stored_kwh / capacity_kwh, tick, believe_after_s=believe_after_s)
    return PluggedCar(vehicle.plugged_in_at, reading.session_id or vehicle.session_id, capacity_kwh, soc)


def _has_other_capacity(vehicle: PluggedCar, reading: ChargerReading) -> bool:
    old, new = vehicle.capacity_kwh, reading.capacity_kwh
    return bool(old and new and abs(new / old - 1) > _OTHER_CAPACITY)


def _match_battery(vehicle: PluggedCar, reading: ChargerReading, stored_kwh: float) -> Match:
    if _has_other_capacity(vehicle, reading):
        return Match.OTHER
    soc, report = vehicle.soc, reading.soc_percent
    if soc is None or not report:
        return Match.UNKNOWN
    if report in (soc.reported, soc.disputed):
        return Match.SAME
    if not vehicle.capacity_kwh:
        # Without a capacity, only the direction of the change can be checked.
        change = report - soc.percent
        if abs(change) > _OTHER_PERCENT and change * stored_kwh <= 0:
            return Match.OTHER
        return Match.SAME if abs(change) <= _SAME_PERCENT else Match.UNKNOWN
    gain = 100 * stored_kwh / vehicle.capacity_kwh
    error = abs(report - min(100.0, soc.percent + gain)) - 0.15 * abs(gain)
    return Match.SAME if error <= _SAME_PERCENT else Match.OTHER if error > _OTHER_PERCENT else Match.UNKNOWN
