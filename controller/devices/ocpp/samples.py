"""Reads the meter values of any version of OCPP. A value that cannot be understood is skipped alone."""

from collections.abc import Mapping
from datetime import tzinfo

from controller.devices.ocpp import fields
from controller.devices.ocpp.events import Sample
from controller.devices.ocpp.fields import Json

_ENERGY = {"": 0.001, "wh": 0.001, "kwh": 1.0}
_POWER = {"": 0.001, "wh": 0.001, "w": 0.001, "kw": 1.0}
"""Wh is the schema's default unit, so some stations put it on a power."""
_CURRENT = {"": 1.0, "a": 1.0, "amp": 1.0}
_SCALES = {
    "Energy.Active.Import.Register": _ENERGY,
    "Energy.Active.Export.Register": _ENERGY,
    "Power.Active.Import": _POWER,
    "Power.Active.Export": _POWER,
    "Current.Import": _CURRENT,
    "Current.Export": _CURRENT,
    "SoC": {"": 1.0, "percent": 1.0, "%": 1.0},
}
"""By measurand and unit, the factor to kWh, kW, A or percent."""
_PHASES = {"": "", "L1": "L1", "L2": "L2", "L3": "L3", "L1-N": "L1", "L2-N": "L2", "L3-N": "L3"}
_KEPT_AT_EACH_END = 30
_MOST_VALUES = 100
"""In one instant. With the limit above, this bounds the time that one frame can take from the cycle."""

_ByPhase = dict[str, float]


def read_samples(meter_values: object, zone: tzinfo) -> tuple[Sample, ...]:
    """One sample for each instant and context. Of a very long list, only the first and last are read."""
    entries = fields.tables(meter_values)
    if len(entries) > 2 * _KEPT_AT_EACH_END:
        entries = entries[:_KEPT_AT_EACH_END] + entries[-_KEPT_AT_EACH_END:]
    # Some stations spread the values of one instant over several entries.
    values: dict[tuple[float | None, str], dict[str, _ByPhase]] = {}
    signed: dict[tuple[float | None, str], list[object]] = {}
    for entry in entries:
        time = fields.time(entry.get("timestamp"), zone)
        for item in fields.tables(entry.get("sampledValue"))[:_MOST_VALUES]:
            key = time, fields.text(item.get("context")) or "Sample.Periodic"
            found = values.setdefault(key, {})
            if item.get("format") == "SignedData":
                signed.setdefault(key, []).append(item.get("value"))
                continue
            if "signedMeterValue" in item:
                signed.setdefault(key, []).append(item["signedMeterValue"])
            _add(found, item)
    return tuple(_sample(*key, found, signed.get(key, [])) for key, found in values.items())


def _add(found: dict[str, _ByPhase], item: Json) -> None:
    measurand = fields.text(item.get("measurand")) or "Energy.Active.Import.Register"
    if measurand not in _SCALES:
        return
    measure = fields.table(item.get("unitOfMeasure"))
    scale = _SCALES[measurand].get((fields.text(item.get("unit") or measure.get("unit")) or "").lower())
    phase, value = _PHASES.get(fields.text(item.get("phase")) or ""), fields.number(item.get("value"))
    exponent = fields.integer(measure.get("multiplier", 0), -9, 9)
    if scale is None or phase is None or value is None or exponent is None:
        return
    by_phase = found.setdefault(measurand, {})
    # A station may measure in several places. The outlet is what the car gets.
    if phase not in by_phase or item.get("location", "Outlet") == "Outlet":
        by_phase[phase] = value * scale * 10.0**exponent


def _total(by_phase: _ByPhase | None) -> float | None:
    return by_phase.get("", sum(by_phase.values())) if by_phase else None


def _sample(time: float | None, context: str, found: Mapping[str, _ByPhase], signed: list[object]) -> Sample:
    into_kw, out_kw = _total(found.get("Power.Active.Import")), _total(found.get("Power.Active.Export"))
    amperes: _ByPhase = {}
    for measurand in ("Current.Import", "Current.Export"):
        for phase, value in found.get(measurand, {}).items():
            amperes[phase] = max(abs(value), amperes.get(phase, 0.0))
    first, second, third = (amperes.get(phase, 0.0) for phase in ("L1", "L2", "L3"))
    return Sample(
        time,
        context,
        import_kwh=fields.number(_total(found.get("Energy.Active.Import.Register")), 0, 1e10),
        export_kwh=fields.number(_total(found.get("Energy.Active.Export.Register")), 0, 1e10),
        power_kw=None if into_kw is None and out_kw is None else (into_kw or 0.0) - abs(out_kw or 0.0),
        currents_a=(first, second, third) if amperes.keys() - {""} else None,
        current_a=amperes.get(""),
        soc_percent=fields.number(_total(found.get("SoC")), 0, 100),
        signed=tuple(signed),
    )
