"""`wattyard read`: show how a file of charging records, load or generation is understood."""

import json
import math
from dataclasses import replace
from datetime import UTC, tzinfo
from enum import StrEnum
from typing import Annotated, Any, cast

import numpy as np
import typer

from controller.clock import as_datetime
from controller.series.power import PowerFile, power_file
from controller.series.series import HOUR_S
from controller.series.sessions import SessionFile, session_file
from controller.series.source import SUFFIX, PowerOptions, SessionOptions, make_source, split_argument
from controller.series.tables.column import listed, quoted
from controller.series.tables.registers import Kind


class FileKind(StrEnum):
    """What a file holds."""

    SESSIONS = "sessions"
    LOAD = "load"
    PV = "pv"
    WIND = "wind"


def read(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="The file, with any options after it: FILE#unit=kWh.")
    ],
    kind: Annotated[FileKind, typer.Option(help="What the file holds.")],
    timezone: Annotated[
        str | None, typer.Option(metavar="TZ", help="The site's zone, for times that have no other.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the same facts as JSON.")] = False,
) -> None:
    """Show how a file of charging records, load or generation is understood."""
    model = SessionOptions if kind is FileKind.SESSIONS else PowerOptions
    path, options = split_argument(file, list(model.model_fields))
    remarks: list[str] = []
    source = replace(make_source(path, model, options, SUFFIX, timezone), remarks=remarks)
    zone = source.site_zone or UTC
    if kind is FileKind.SESSIONS:
        facts = _session_facts(session_file(source), zone)
        lines = _session_lines(facts)
    else:
        facts = _power_facts(power_file(source, cast(Kind, kind.value)), zone)
        lines = _power_lines(facts)
    if as_json:
        print(json.dumps({"kind": kind.value, **facts, "remarks": remarks}))
        return
    layout = [("Layout", facts["provider"])] if facts["provider"] else []
    for label, text in [*layout, *lines, *(("Remark", remark) for remark in remarks)]:
        print(f"{label:<18}{text}")


def _iso(time: float, zone: tzinfo) -> str | None:
    return as_datetime(time, zone).isoformat() if math.isfinite(time) else None


def _session_facts(found: SessionFile, zone: tzinfo) -> dict[str, Any]:
    sessions = found.sessions
    return {
        "provider": found.provider,
        "columns": found.columns,
        "unit": found.unit,
        "timezone": found.zone,
        "sessions": len(sessions),
        "chargers": len({each.charger_id for each in sessions} - {None}),
        "first_arrival": _iso(sessions[0].arrival, zone),
        "last_departure": _iso(max(each.departure for each in sessions), zone),
        "total_kwh": round(sum(each.delivered_kwh for each in sessions), 6),
        "with_request": sum(each.requested_kwh is not None for each in sessions),
        "skipped": found.skipped,
    }


def _session_lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    return [
        *(
            (part.replace("_", " ").capitalize(), f"column {quoted(name)}")
            for part, name in facts["columns"].items()
        ),
        ("Unit", facts["unit"]),
        ("Time zone", facts["timezone"]),
        ("Span", f"{facts['first_arrival']} until {facts['last_departure']}"),
        ("Records", f"{facts['sessions']:,}, of which {facts['with_request']:,} have a requested energy"),
        ("Chargers", f"{facts['chargers']:,}"),
        ("Total", f"{facts['total_kwh']:,.2f} kWh"),
        ("Skipped", f"{facts['skipped']:,} records"),
    ]


def _power_facts(found: PowerFile, zone: tzinfo) -> dict[str, Any]:
    series, reading = found.series, found.reading
    lengths_s = series.ends - series.starts
    finite = np.isfinite(lengths_s)
    return {
        "provider": found.provider,
        "columns": {"time": found.time_columns, "value": found.value_columns},
        "series": list(reading.labels),
        "unit": found.unit.name,
        "unit_reason": found.unit.reason,
        "timezone": reading.zone,
        "stamps": reading.stamps.marks,
        "stamps_reason": reading.stamps.reason,
        "intervals": len(series),
        "minutes": float(np.median(lengths_s[finite])) / 60 if finite.any() else None,
        "first_start": _iso(series.starts[0], zone),
        "last_end": _iso(series.ends[-1], zone),
        "first_kw": round(float(series.values[0]), 6),
        "lowest_kw": round(float(series.values.min()), 6),
        "highest_kw": round(float(series.values.max()), 6),
        "total_kwh": round(float(series.values[finite] @ lengths_s[finite]) / HOUR_S, 6),
        "gaps": int((series.ends[:-1] < series.starts[1:]).sum()),
        "skipped": reading.skipped,
    }


def _power_lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    step = f", usually of {facts['minutes']:g} minutes" if facts["minutes"] else ""
    return [
        ("Times", listed(facts["columns"]["time"])),
        ("Values", " + ".join(map(quoted, facts["columns"]["value"]))),
        *([("Rows", listed(facts["series"]))] if facts["series"] else []),
        ("Unit", f"{facts['unit']}: {facts['unit_reason']}"),
        ("Time zone", facts["timezone"]),
        ("A time marks", f"the {facts['stamps']} of its interval: {facts['stamps_reason']}"),
        ("Span", f"{facts['first_start']} until {facts['last_end'] or 'further notice'}"),
        ("Intervals", f"{facts['intervals']:,}{step}, with {facts['gaps']:,} gaps"),
        ("Power", f"{facts['lowest_kw']:,.3f} to {facts['highest_kw']:,.3f} kW"),
        ("Total", f"{facts['total_kwh']:,.2f} kWh"),
        ("Skipped", f"{facts['skipped']:,} rows"),
    ]
