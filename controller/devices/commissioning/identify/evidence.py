"""Judge whether the values that a profile reads from a device are real, and rank the profiles. No I/O.

Many devices answer any register with zero, so a zero is no evidence. An impossible value rules a profile out.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from controller.devices.device import Device
from controller.devices.profiles.points import Value
from controller.devices.profiles.schema import CURRENTS, POWERS, VOLTAGES
from controller.devices.quantities import BadReadingError, Values, reading_of

_MAINS_V = (85, 480)  # From phase to neutral on low-voltage networks, or between phases without a neutral.
_DEAD_V = 30  # A phase that is not connected may show this much.
_SMALLEST = 1e-6  # Below any register's resolution. A float that is read at the wrong place is often smaller.
_LARGEST = {
    "kwh": 1e9,
    "percent": 100,
    "v": 2000,
}  # By unit. The largest power depends on the kind of device.
_UNLIKELY_KWH = 2e7  # Ten years of 230 kW. Few counters are so high, and most random numbers are.
_MISMATCH, _MISMATCH_KW = 0.3, 0.5
"""How far two readings of one power may differ, as a share and in kW. They are taken at different times."""
_LEAST_POWER_FACTOR, _REACTIVE_KW = 0.2, 3
"""Large currents come with some power. Small ones may be all reactive, as in a site's idle inverters."""
_AS_GOOD = 0.75  # A profile with this share of the best one's score cannot be told from it.
_CLEAR_SCORE = 3  # With less evidence, a profile may fit by chance.


@dataclass(frozen=True, slots=True)
class Fit:
    """A profile that reads believable values from the device."""

    name: str
    device: Device
    values: Values
    score: float
    """The count of believable values and other signs, less the values that are missing."""
    power_place: frozenset[object] = frozenset()
    """The registers from which it reads the power."""
    keys: Mapping[str, object] = field(default_factory=dict)
    """Keys for the site file that were found on the device."""

    @property
    def is_weak(self) -> bool:
        return self.score < _CLEAR_SCORE


@dataclass(frozen=True, slots=True)
class Identification:
    """The profiles that fit, best first, and what the user should know besides."""

    fits: list[Fit]
    notes: list[str]


class UnreachableError(Exception):
    """The device could not be read at all. The message says why."""


def score_of(device: Device, values: Values) -> float | None:
    """The evidence that these values are real. None if they cannot be."""
    try:
        reading_of(device, values)
    except BadReadingError:
        return None
    if not all(_is_possible(device, name, value) for name, value in values.items()):
        return None
    checks = list(_cross_checks(device, values))
    if not all(checks):
        return None
    score = float(len(checks))
    for name, value in values.items():
        if isinstance(value, str):
            codes = [code for each in device.profile.read[name] for code in each.codes.get(value, ())]
            score += 0 not in codes
        elif value and name.endswith("_kwh") and abs(value) > _UNLIKELY_KWH:
            score -= 2
        elif value:
            score += 2 if name in VOLTAGES and value > _DEAD_V else 1
        elif value is None and name == "state":
            score -= 1
    return score


def ranked(fits: Iterable[Fit]) -> list[Fit]:
    """Best first, without those that only read a part of what a clearly better profile explains."""
    ordered = sorted(fits, key=lambda fit: (-fit.score, -_generality(fit), fit.name))

    def is_explained(fit: Fit, other: Fit) -> bool:
        shares_power = bool(fit.power_place & other.power_place)
        if shares_power and fit.device.kind == "meter" and other.device.kind != "meter" and not other.is_weak:
            return True  # An inverter measures its own output, and that does not make it a meter.
        if other.is_weak or fit.score >= _AS_GOOD * other.score:
            return False
        # One address can hold one maker's meter, inverter and battery. A charger is never one of those.
        kinds = {fit.device.kind, other.device.kind}
        is_sibling = fit.score > 0 and fit.name.partition("-")[0] == other.name.partition("-")[0]
        return len(kinds) == 1 or "charger" in kinds or (fit.is_weak and not is_sibling)

    return [fit for fit in ordered if not any(is_explained(fit, other) for other in ordered)]


def rivals(fit: Fit, fits: Iterable[Fit]) -> list[Fit]:
    """The other profiles that describe the same part of the device, so that only one of them can be right."""
    return [
        other
        for other in fits
        if other is not fit and (other.device.kind == fit.device.kind or other.power_place & fit.power_place)
    ]


def _generality(fit: Fit) -> int:
    """With equal evidence, the profile that covers more SunSpec models is the likelier one."""
    return len({model for _, point in fit.device.profile.points() for model in point.models})


def _is_possible(device: Device, name: str, value: Value) -> bool:
    if not isinstance(value, float) or value == 0:
        return True
    if name in VOLTAGES:
        return _SMALLEST < value < _DEAD_V or _MAINS_V[0] <= value <= _MAINS_V[1]
    largest = _LARGEST | {"kw": device.absurd_kw, "a": device.absurd_kw * 1000 / 3 / device.phase_voltage_v}
    unit = name.rpartition("_")[2]
    if unit not in largest:
        return True
    return _SMALLEST <= (abs(value) if unit in ("kw", "a", "kwh") else value) <= largest[unit]


def _cross_checks(device: Device, values: Values) -> Iterator[bool]:
    """One result for each law that the values can be checked against."""

    def numbers(names: Iterable[str]) -> list[float]:
        return [value for name in names if isinstance(value := values.get(name), float)]

    power_kw = sum(numbers(["power_kw"]))
    phases_kw, currents_a, volts = numbers(POWERS), numbers(CURRENTS), numbers(VOLTAGES)
    margin_kw = _MISMATCH_KW + _MISMATCH * max(abs(power_kw), sum(map(abs, phases_kw)))
    if len(phases_kw) == len(POWERS) and any(phases_kw):
        yield abs(sum(phases_kw) - power_kw) <= margin_kw
    if any(currents_a) and power_kw:
        apparent_kva = sum(map(abs, currents_a)) * (max(volts, default=0) or _MAINS_V[1]) / 1000
        least_kw = (
            _LEAST_POWER_FACTOR * sum(map(abs, currents_a)) * device.phase_voltage_v / 1000 - _REACTIVE_KW
        )
        yield least_kw <= max(abs(power_kw), sum(map(abs, phases_kw))) <= apparent_kva + margin_kw
    if volts and max(volts) < _DEAD_V:
        yield False  # A meter is supplied from the mains that it measures.
    if device.kind == "charger" and values.get("state") == "free" and abs(power_kw) > _MISMATCH_KW:
        yield False
