"""Reading tables of charging records, which back-tests replay."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.inputs.files import UNREADABLE
from controller.series.series import Floats, Mask
from controller.series.source import SessionOptions, Source, make_source, source_of_argument
from controller.series.tables.column import Column, listed, quoted
from controller.series.tables.documents import load, open_table
from controller.series.tables.instants import Instants, locate
from controller.series.tables.numbers import is_missing, is_number
from controller.series.tables.table import Table, without_unit
from controller.series.tables.timestamps import is_clock, is_counted_time, is_date, is_stamp, parse_stamps
from controller.series.tables.units import KWH_IN, squashed, unit_among

MAX_KWH = 2000
"""More than any vehicle takes in one stay: such numbers are in another unit, or wrong."""

_ARRIVAL_WORDS = "arrival|arrived?|start(ed)?|(start)?plug(ged)?in|connect(ion|ed)?|begin|beginn|ankunft|from"
_DEPARTURE_WORDS = (
    "depart(ure|ed)|end(e|ed)?|stop(ped)?|plug(ged)?out|unplug(ged)?|disconnect(ion|ed)?|abfahrt|to"
)
_WHEN = "(date)?(time|timestamp|at|zeit|datum)?(utc|local)?"
_ENERGY = "(total)?(energy|energie|el|volume|consumption|usage|verbrauch)?(total)?"
_UNIT = "([km]?wh)?"
# For each part of a record, patterns for its column's squashed name, the most telling first.
_NAMES = {
    "arrival": [
        f"(arrival|(start)?plugin|connect(ion)?){_WHEN}",
        f"(session|transaction|charge|charging|utc)*({_ARRIVAL_WORDS}){_WHEN}",
    ],
    "departure": [
        f"(departure|(end)?plugout|disconnect(ion)?){_WHEN}",
        f"(session|transaction|charge|charging|utc)*({_DEPARTURE_WORDS}){_WHEN}",
    ],
    "stated_departure": [f"(stated|estimated|requested|planned|expected)(departure|end){_WHEN}"],
    "delivered": [
        f"{_UNIT}{_ENERGY}(delivered|charged|consumed|imported|import){_ENERGY}{_UNIT}",
        f"{_UNIT}{_ENERGY}{_UNIT}",
    ],
    "requested": [f"{_UNIT}{_ENERGY}(requested|needed|wanted){_ENERGY}{_UNIT}"],
    "capacity": [f"(battery|energy)?capacity{_UNIT}"],
    "soc": ["(arrival|start|initial)soc(percent|%)?|soc(at)?(arrival|start)(percent|%)?", "soc(percent|%)?"],
    "session_id": ["(session|transaction)(id|no|number)?", "id"],
    "charger_id": [
        "(charger|evse)(id|name)?",
        "(station|chargepoint|chargingstation|shared)(id|name)?",
        "(connector|ccs|plug|port)(id)?",
    ],
    "claimed": ["claimed"],
}
_TIMES = ("arrival", "departure", "stated_departure")
_REQUIRED = ("arrival", "departure", "delivered")
_BOOLEANS = {
    **dict.fromkeys(["true", "yes", "y", "1", "1.0", "wahr", "waar", "ja"], True),
    **dict.fromkeys(["false", "no", "n", "0", "0.0", "falsch", "onwaar", "nein", "nee", ""], False),
}


@dataclass(frozen=True, slots=True)
class RecordedSession:
    """One car's stay as a file records it. Times are in UTC seconds."""

    session_id: str
    charger_id: str | None
    arrival: float
    departure: float
    delivered_kwh: float
    requested_kwh: float | None = None
    stated_departure: float | None = None
    """This and `requested_kwh` are what the driver typed, if anything."""
    soc_percent: float | None = None
    """On arrival."""
    capacity_kwh: float | None = None


def read_sessions(path: Path, *, timezone: ZoneInfo | str, **options: str | None) -> list[RecordedSession]:
    """In order of arrival. `timezone` is the site's; the options are those of `SessionOptions`."""
    return _sessions(make_source(path, SessionOptions, options, site_zone=timezone))


def load_sessions(argument: str | Path, site_zone: ZoneInfo) -> list[RecordedSession]:
    """Read a command's `FILE#option=value`."""
    return _sessions(source_of_argument(argument, SessionOptions, site_zone))


def _sessions(source: Source) -> list[RecordedSession]:
    table = open_table(load(source), source)
    columns = _columns(table)
    lines = columns["arrival"]
    unknown = np.full(len(lines.cells), np.nan)

    arrival, departure, stated = _times(table, columns)
    delivered, requested, capacity = _energies(table, columns)
    soc = _soc_percent(table, columns["soc"]) if "soc" in columns else unknown
    if "claimed" in columns:
        # Where the driver typed nothing, these columns were filled in afterwards with what really happened.
        typed = _booleans(columns["claimed"])
        requested, stated = np.where(typed, requested, np.nan), np.where(typed, stated, np.nan)

    skipped = np.zeros(len(unknown), dtype=bool)
    for cause, rows in {
        "no arrival": np.isnan(arrival),
        "no departure": np.isnan(departure),
        "the departure is not after the arrival": departure <= arrival,
        "no delivered energy is given": np.isnan(delivered),
        f"the delivered energy is not between 0 and {MAX_KWH} kWh": (delivered < 0) | (delivered > MAX_KWH),
    }.items():
        _report_skipped(lines, rows & ~skipped, cause)
        skipped |= rows
    for name, values, wrong in [
        ("requested energy", requested, (requested < 0) | (requested > MAX_KWH)),
        ("capacity", capacity, (capacity <= 0) | (capacity > MAX_KWH)),
        ("state of charge", soc, (soc < 0) | (soc > 100)),
    ]:
        if (wrong & ~skipped).any():
            source.note(f"{lines.places(wrong & ~skipped)}: the {name} is impossible, so unknown")
            values[wrong] = np.nan

    ids, chargers = (
        _texts(columns[name]) if name in columns else [None] * len(unknown)
        for name in ("session_id", "charger_id")
    )
    optional = [
        [None if math.isnan(each) else each for each in values.tolist()]
        for values in (requested, stated, soc, capacity)
    ]
    found: dict[RecordedSession, int] = {}
    repeated = np.zeros(len(unknown), dtype=bool)
    for row in np.flatnonzero(~skipped).tolist():
        session = RecordedSession(
            ids[row] or "",
            chargers[row],
            float(arrival[row]),
            float(departure[row]),
            float(delivered[row]),
            *(values[row] for values in optional),
        )
        # Without ids, two equal rows may well be two cars.
        session = (
            session
            if session.session_id
            else replace(session, session_id=f"{Path(source.name).name}:{row + 1}")
        )
        repeated[row] = found.setdefault(session, row) != row
    _report_skipped(lines, repeated, "the same record stands above")
    if not found:
        raise source.error("has no record with an arrival, a later departure and the delivered energy")
    return _with_distinct_ids(
        sorted(found, key=lambda each: (each.arrival, each.departure, each.session_id)), source
    )


def _report_skipped(lines: Column, rows: Mask, cause: str) -> None:
    if rows.any():
        lines.source.note(f"{lines.places(rows)}: skipped ({rows.sum()} of {len(rows)} records): {cause}")


def _with_distinct_ids(sessions: list[RecordedSession], source: Source) -> list[RecordedSession]:
    uses: dict[str, int] = {}
    for n, session in enumerate(sessions):
        uses[session.session_id] = use = uses.get(session.session_id, 0) + 1
        if use > 1:
            sessions[n] = replace(session, session_id=f"{session.session_id}#{use}")
    if reused := [id_ for id_, count in uses.items() if count > 1]:
        source.note(f"ids that several records have were numbered: {listed(reused, 5)}")
    return sessions


def _columns(table: Table) -> dict[str, Column]:
    found = {part: n for part in _NAMES if (n := _find(table, part)) is not None}
    for part in _REQUIRED:
        if part not in found:
            what = "delivered energy" if part == "delivered" else part
            raise table.source.ask(
                f"no column is known as the {what} among {listed(table.names)}", part, "COLUMN"
            )
    clocks = {
        part: _clock_beside(table, found[part])
        for part in _TIMES
        if part in found and table.holds(found[part], is_date)
    }
    read = table.read([*found.values(), *clocks.values()])
    columns = {part: read[n] for part, n in found.items()}
    for part, n in clocks.items():
        pairs = zip(columns[part].cells, read[n].cells, strict=True)
        cells = ["" if is_missing(day) or is_missing(clock) else f"{day} {clock}" for day, clock in pairs]
        columns[part] = replace(columns[part], cells=cells)
    return columns


def _find(table: Table, part: str) -> int | None:
    source = table.source
    if named := source.option(part):
        return table.named(named, part)
    for pattern in _NAMES[part]:
        names = [re.sub(r"(?<=.)[\[(].*", "", name) for name in table.names]
        fitting = [
            n for n, name in enumerate(names) if squashed(name) and re.fullmatch(pattern, squashed(name))
        ]
        if part in _TIMES:
            fitting = [
                n
                for n in fitting
                if table.holds(n, is_stamp) or table.holds(n, is_counted_time) or not table.samples[n]
            ]
            fitting = [n for n in fitting if "utc" in squashed(table.names[n])] or fitting
        elif len(fitting) > 1 and part in ("delivered", "requested"):
            fitting = [n for n in fitting if table.holds(n, is_number)]
        if len(fitting) > 1 and part in (*_REQUIRED, "requested", "stated_departure"):
            options = [without_unit(table.names[n]) for n in fitting]
            raise source.ask(f"several columns could be the {part}: {listed(options)}", part, options[0])
        if fitting:
            return fitting[0]
    return None


def _clock_beside(table: Table, dates: int) -> int:
    """The column of times of day that goes with a column of dates: `Start time` with `Start date`."""

    def stem(n: int) -> str:
        return re.sub("date|datum|time|zeit", "", squashed(table.names[n]))

    for n in range(len(table.names)):
        if stem(n) == stem(dates) and table.holds(n, is_clock):
            return n
    raise table.source.error(
        f"column {quoted(table.names[dates])} has dates, but no column has their times of day"
    )


def _times(table: Table, columns: dict[str, Column]) -> tuple[Floats, Floats, Floats]:
    stamps = parse_stamps([columns[part] for part in _TIMES if part in columns], table.dates)
    came, left, *stated = (locate(each, table, columns["arrival"].name) for each in stamps)
    for instants in (came, left):
        _check_clock_changes(instants)
    arrival = came.old
    return arrival, left.first_after(arrival), stated[0].first_after(arrival) if stated else arrival * np.nan


def _check_clock_changes(instants: Instants) -> None:
    column, source = instants.stamps.column, instants.stamps.column.source
    if instants.skipped.any():
        cause = f"does not exist in {instants.zone}, where the clocks went forward then"
        if not instants.is_assumed:
            raise column.ask(instants.skipped.argmax(), cause, "timezone", "UTC")
        hint = source.spell("timezone", "ZONE")
        source.note(
            f"{column.places(instants.skipped)}: the time {cause}, and was read as winter time; "
            f"if the file is in another zone, give {hint}"
        )
    if instants.repeated.any():
        source.note(
            f"{column.places(instants.repeated)}: the time is in the hour that autumn repeats, "
            "and was read as the first that fits"
        )


def _energies(table: Table, columns: dict[str, Column]) -> tuple[Floats, Floats, Floats]:
    """Delivered, requested and capacity in kWh. A column with no unit has that of the delivered energy."""
    source = table.source
    usual = source.options.unit and squashed(source.options.unit)
    if usual is not None and usual not in KWH_IN:
        raise source.ask(f"{quoted(source.options.unit or '')} is not a unit of energy", "unit", "kWh", "Wh")
    found = []
    for part in ("delivered", "requested", "capacity"):
        if part not in columns:
            found.append(np.full(len(columns["arrival"].cells), np.nan))
            continue
        name, numbers = columns[part].name, table.numbers(columns[part])
        said = {
            unit_among(name, KWH_IN),
            unit_among(numbers.unit, KWH_IN),
            usual if part == "delivered" else None,
        }
        units = sorted(filter(None, said))
        if len(units) > 1 or (numbers.unit and not unit_among(numbers.unit, KWH_IN)):
            texts = [text for text in (name, numbers.unit, source.options.unit) if text]
            raise source.error(f"these disagree about the unit of energy: {listed(texts)}")
        if not units and not usual:
            # No car park's typical stay is between these in either unit.
            if np.nanmedian(np.append(numbers.values, 0 if np.isnan(numbers.values).all() else np.nan)) > 200:
                raise source.ask(
                    f"column {quoted(name)} has no unit, and is large for kWh", "unit", "Wh", "kWh"
                )
            units = ["kwh"]
        unit = units[0] if units else str(usual)
        usual = usual or unit
        found.append(numbers.values / 1000 if unit == "wh" else numbers.values * KWH_IN[unit])
    return found[0], found[1], found[2]


def _soc_percent(table: Table, column: Column) -> Floats:
    numbers = table.numbers(column)
    known = numbers.values[~np.isnan(numbers.values)]
    says_percent = re.search("%|percent", f"{column.name} {numbers.unit}", re.IGNORECASE)
    is_fraction = not says_percent and len(known) and known.max() <= 1 and (known % 1).any()
    return numbers.values * (100 if is_fraction else 1)


def _booleans(column: Column) -> Mask:
    for cell in dict.fromkeys(column.cells):
        if cell.lower() not in _BOOLEANS and not is_missing(cell):
            raise column.error(cell, "is neither true nor false")
    return np.array([_BOOLEANS.get(cell.lower(), False) for cell in column.cells])


def _texts(column: Column) -> list[str | None]:
    def clean(cell: str) -> str | None:
        if column.source.undecoded and UNREADABLE in cell:
            raise column.error(cell, "cannot be read")
        # Exports put an apostrophe before text that a spreadsheet would take for a formula or a number.
        text = " ".join(unicodedata.normalize("NFC", cell).removeprefix("'").split())
        text = re.sub(r"\x1b\[[0-9;]*m|[\x00-\x1f\x7f-\x9f]", "", text)
        return None if is_missing(text) else text

    cleaned = {cell: clean(cell) for cell in dict.fromkeys(column.cells)}
    return [cleaned[cell] for cell in column.cells]
