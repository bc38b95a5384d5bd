"""Meter values: what a connector measures, as the sampled values of OCPP, with the vendors' quirks."""

import math
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

from controller.devices.readings import ChargerReading
from controller.site.equipment import Charger
from simulators.scenarios.quirks import OcppVersion, Quirk
from simulators.servers.ocpp.payloads import Json, without_none
from simulators.servers.ocpp.schedule import phases_of

ENERGY = "Energy.Active.Import.Register"
POWER = "Power.Active.Import"
FEW_MEASURANDS = (ENERGY, POWER, "Current.Import")
MEASURANDS = (
    *FEW_MEASURANDS,
    *("Energy.Active.Export.Register", "Power.Active.Export", "Current.Export"),
    *("Current.Offered", "Power.Offered", "SoC", "Voltage"),
)
PERIODIC, BEGIN, END = "Sample.Periodic", "Transaction.Begin", "Transaction.End"
_DIP_EVERY = 5
"""With `register-dips`, one sample in this many reads zero."""
_MAINS_HZ = 50.0


class Sample(NamedTuple):
    """One sampled value. A value of None is sent as an empty string."""

    measurand: str
    value: float | None
    unit: str | None
    context: str
    phase: str | None = None


class Measurement(NamedTuple):
    """All that a connector knows when it takes its samples."""

    charger: Charger
    reading: ChargerReading
    offer_kw: float
    start_wh: int | None
    """The energy register at the start of the transaction, if there is one."""
    number: int
    """How many times the connector has sampled."""


def register_wh(kwh: float | None) -> int:
    return round(1000 * (kwh or 0.0))


def samples_of(
    now: Measurement, measurands: Iterable[str], context: str, quirks: Container[str]
) -> list[Sample]:
    samples = [
        Sample(measurand, round(value, 2), unit, context, phase)
        for measurand in measurands
        for value, unit, phase in _measured(now, measurand)
        if math.isfinite(value)
    ]
    if context in (BEGIN, END):
        return samples
    samples = [changed for each in samples for changed in _with_quirks(each, now, quirks)]
    if Quirk.REPEATS_BEGIN in quirks and now.start_wh is not None:
        samples.append(Sample(ENERGY, now.start_wh, "Wh", BEGIN))
    if Quirk.UNIT_HZ in quirks:
        samples.insert(0, Sample("Frequency", _MAINS_HZ, "Hz", context))
    if Quirk.EMPTY_VALUES in quirks:
        samples.append(Sample("Temperature", None, "Celsius", context))
    return samples


def sampled_value(sample: Sample, version: OcppVersion) -> Json:
    """In 1.6 a value is a string, and in OCPP 2 a number. A field that has its default is left out."""
    shared = without_none(
        measurand=sample.measurand,
        context=None if sample.context == PERIODIC else sample.context,
        phase=sample.phase,
        location="EV" if sample.measurand == "SoC" else None,
    )
    value = "" if sample.value is None else sample.value
    if version == "1.6":
        return without_none(value=str(value), unit=sample.unit, **shared)
    return without_none(value=value, unitOfMeasure=sample.unit and {"unit": sample.unit}, **shared)


def _measured(now: Measurement, measurand: str) -> list[tuple[float, str, str | None]]:
    """Each value with its unit and phase."""
    charger, reading = now.charger, now.reading
    phases = ("L1", "L2", "L3")[: phases_of(charger)]
    match measurand:
        case "Energy.Active.Import.Register":
            return [(register_wh(reading.import_kwh), "Wh", None)]
        case "Energy.Active.Export.Register":
            return [(register_wh(reading.export_kwh), "Wh", None)]
        case "Power.Active.Import":
            return [(1000 * max(reading.power_kw, 0.0), "W", None)]
        case "Power.Active.Export":
            return [(1000 * max(-reading.power_kw, 0.0) + 0.0, "W", None)]
        case "Current.Import" | "Current.Export":
            flows = (reading.power_kw < 0) == (measurand == "Current.Export")
            currents = zip(reading.currents_a or (), phases, strict=False)
            return [(amperes if flows else 0.0, "A", phase) for amperes, phase in currents]
        case "Current.Offered":
            return [(max(now.offer_kw, 0.0) / charger.kw_per_a, "A", None)]
        case "Power.Offered":
            return [(1000 * max(now.offer_kw, 0.0), "W", None)]
        case "Voltage":
            return [(1000 * charger.kw_per_a / len(phases), "V", f"{phase}-N") for phase in phases]
        case "SoC" if reading.soc_percent is not None:
            return [(reading.soc_percent, "Percent", None)]
    return []


def _with_quirks(sample: Sample, now: Measurement, quirks: Container[str]) -> Iterator[Sample]:
    value = sample.value or 0
    if sample.measurand == ENERGY:
        if Quirk.SAMPLES_FROM_ZERO in quirks:
            value = 0 if now.start_wh is None else value - now.start_wh
        if Quirk.KWH_AS_WH in quirks:
            value = round(value / 1000, 3)
        if Quirk.REGISTER_DIPS in quirks and now.number % _DIP_EVERY == 0:
            value = 0
        yield sample._replace(value=value)
    elif sample.measurand == POWER and Quirk.POWER_PER_PHASE in quirks:
        currents_a = (now.reading.currents_a or (1, 1, 1))[: phases_of(now.charger)]
        for n, amperes in enumerate(currents_a, 1):
            power_kw = value / 1000 * amperes / sum(currents_a) if amperes else 0.0
            yield sample._replace(value=round(power_kw, 3), unit="kW", phase=f"L{n}-N")
    elif sample.measurand == POWER and Quirk.POWER_NO_UNIT in quirks:
        yield sample._replace(unit=None)
    else:
        yield sample
