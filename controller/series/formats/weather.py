"""Forecasts from outside: Open-Meteo, Forecast.Solar, Solcast, or a table of power or wind speed."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from typing import Any, Literal
from zoneinfo import ZoneInfo

from controller.series.formats.entsoe import duration_s
from controller.series.formats.meters import with_power_conventions
from controller.series.power import power_in
from controller.series.power_columns import power_columns
from controller.series.series import Series
from controller.series.source import Source
from controller.series.tables.column import quoted
from controller.series.tables.documents import open_table
from controller.series.tables.json_documents import objects_in, records_table
from controller.series.tables.layout import lay_out
from controller.series.tables.registers import Kind
from controller.series.tables.table import Table
from controller.series.tables.timeline import read_series
from controller.series.tables.units import words

Quantity = Literal["power_kw", "irradiance_w_m2", "wind_m_s"]

_M_S_IN = {r"m ?s": 1.0, r"km ?h|kph": 1 / 3.6, r"mp ?h": 0.44704, r"kn|kts?|knots": 1852 / 3600}
_WIND_SPEED = re.compile(r"\bwind ?speed")
_IRRADIANCE = re.compile(
    r"^(shortwave radiation|ghi|global (horizontal|rad|radiation|irradiance))\b(?!.*\b(wh|instant)\b)"
)


@dataclass(frozen=True, slots=True)
class Forecast:
    """A forecast as a file gives it: power, irradiance or wind speed. Feeds turn it into power."""

    quantity: Quantity
    """Irradiance is the global one, on level ground."""
    series: Series
    height_m: float | None = None
    """Of the wind, if the column's name says."""


def parse_forecast(
    data: bytes, source: Source, kind: Kind, rated_kw: float = 0, hub_height_m: float = 0
) -> Forecast:
    """Read a forecast: of power if the file has it, or else of the weather that this kind needs."""
    table = open_table(data, source, (_open_meteo, _forecast_solar, _solcast))
    if table.area == "PV" and kind != "pv":
        raise source.error(f"is a forecast of PV, not of {kind}")
    table = with_power_conventions(table, kind)
    layout = lay_out(table)
    column_words = {n: " ".join(words(table.names[n])) for n in layout.numeric if table.samples[n]}
    pattern = {"pv": _IRRADIANCE, "wind": _WIND_SPEED}.get(kind)
    weather = [n for n, name in column_words.items() if pattern and pattern.search(name)]
    if table.area == "weather" and not source.option("column"):
        if not weather:
            raise source.error(f"is a weather forecast with no shortwave_radiation or wind_speed for {kind}")
    elif powers := power_columns(table, layout, kind):
        weather = [n for n in weather if n in powers]
    table = replace(table, area=None)
    if not weather:
        return Forecast("power_kw", power_in(table, kind, rated_kw, is_forecast=True).series)

    column = min(weather, key=lambda n: abs((_height_m(column_words[n]) or hub_height_m) - hub_height_m))
    reading = read_series(table, layout, [column], is_forecast=True)
    series, factor = reading.series, _scale(source)
    if kind == "pv":
        return Forecast("irradiance_w_m2", series.scaled(factor))
    unit = " ".join(words(f"{reading.name} {reading.unit} {source.options.unit or ''}"))
    factors = [each for pattern, each in _M_S_IN.items() if re.search(rf"\b({pattern})\b", unit)]
    if len(factors) != 1:
        raise source.ask(f"column {quoted(reading.name)} needs one unit of speed", "unit", "m/s", "km/h")
    return Forecast("wind_m_s", series.scaled(factors[0] * factor), _height_m(column_words[column]))


def _scale(source: Source) -> float:
    scale: float | None = getattr(source.options, "scale", None)
    return 1 if scale is None else scale


def _height_m(name: str) -> float | None:
    match = re.search(r"\b([1-9]\d{0,2}) ?m\b(?! s\b)", name)
    return float(match[1]) if match else None


def _open_meteo(document: Any, source: Source) -> Table | None:
    block = next((key for key in ("minutely_15", "hourly") if f"{key}_units" in document), None)
    if block is None:
        return None
    values, units = document[block], document[f"{block}_units"]
    # Every time in an answer has the one offset, even across a clock change.
    offset_s = document.get("utc_offset_seconds", 0)
    times = [
        datetime.fromisoformat(f"{time}Z").timestamp() - offset_s if isinstance(time, str) else time
        for time in values["time"]
    ]
    entries = [{"start": round(start), "end": round(end)} for start, end in pairwise(times)]
    for key in values:
        name = " ".join(words(key))
        if _IRRADIANCE.search(name):  # The mean of the interval before each time.
            column = values[key][1:]
        elif _WIND_SPEED.search(name):  # At each moment.
            column = [None if None in pair else sum(pair) / 2 for pair in pairwise(values[key])]
        else:
            continue
        for entry, value in zip(entries, column, strict=True):
            entry[f"{key} [{units[key]}]"] = value
    return replace(records_table(entries, source), area="weather")


def _forecast_solar(document: Any, source: Source) -> Table | None:
    if "result" not in document or "message" not in document:
        return None
    if not document["result"]:
        raise source.error(f"is Forecast.Solar's refusal: {quoted(str(document['message']['text']))}")
    # Power at moments, from sunrise to sunset; the night lies between two zeros.
    entries = [
        {"start": start, "end": end, "power [W]": (first + last) / 2}
        for (start, first), (end, last) in pairwise(document["result"]["watts"].items())
    ]
    zone = document["message"].get("info", {}).get("timezone")
    return replace(records_table(entries, source), area="PV", zone=ZoneInfo(zone) if zone else None)


def _solcast(document: Any, source: Source) -> Table | None:
    periods = objects_in(document.get("forecasts")) if isinstance(document, dict) else []
    if not periods or "period_end" not in periods[0]:
        return None
    entries = []
    for period in periods:
        end = round(datetime.fromisoformat(period["period_end"]).timestamp())
        if (length_s := duration_s(period["period"])) is None:
            raise source.error(f"unknown period {quoted(period['period'])}")
        kw = {f"{key} [kW]": value for key, value in period.items() if key.startswith("pv_")}
        entries.append({"start": end - length_s, "end": end} | kw)
    usual = "pv_estimate" if "pv_estimate" in periods[0] else "pv_power_rooftop"
    return replace(records_table(entries, source), area="PV", default_column=usual)
