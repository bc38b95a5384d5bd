"""Convert charging records to the rows that the API and the billing CSV give."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Annotated

from pydantic import BaseModel, Field

from controller.clock import as_datetime
from controller.site.model import Site
from controller.store.records import ChargingRecord
from controller.store.reports import all_sessions
from controller.store.store import Database
from controller.store.tags import all_tags, tag_key

# What a spreadsheet would run as a formula, or change into a number, date or time that reads otherwise.
_NOT_LEFT_AS_TEXT = re.compile(
    r"""[=+\-@'＝＋－＠\s].* | 0\d+ | \d{12,} | \d*[.,]\d+ | [\d.,]+(e[+-]?\d+|%) | \d+([-/.:]\d+){1,2}
    | (jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)[-/\ ]?\d+ | true | false""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
# Where the list separator is a semicolon, a cell begins after each one, whatever the quotes say.
_FORMULA_AFTER_SEMICOLON = re.compile(r""";(?=[\s"]*[=+\-@])""")


class Record(BaseModel):
    """One car's stay. Its fields are the columns of the CSV, in order."""

    session_id: str
    charger_id: str
    arrival: datetime
    departure: Annotated[datetime | None, Field(description="Null while the car is here.")]
    requested_kwh: float | None
    stated_departure: datetime | None
    delivered_kwh: Annotated[float, Field(description="Into the car.")]
    returned_kwh: Annotated[float, Field(description="Out of the car.")]
    start_import_kwh: Annotated[float | None, Field(description="The charger's meter, where it has one.")]
    end_import_kwh: float | None
    start_export_kwh: float | None
    end_export_kwh: float | None
    currency: str
    price: Annotated[float, Field(description="For what was delivered, less what was returned.")]
    compensation: Annotated[float, Field(description="Owed to the driver for what was returned.")]
    total: Annotated[float, Field(description="What the driver pays: price less compensation.")]
    renewable_percent: float | None
    id_tag: Annotated[str | None, Field(description="The tag that started it, on an OCPP charger.")]
    estimated: Annotated[
        str | None, Field(description="Why the energy or the times are an estimate. Null where measured.")
    ]


class TagTotal(BaseModel):
    """The sums of one tag's rounded records. Its fields are the columns of the CSV, in order."""

    id_tag: Annotated[str | None, Field(description="Null for the records that have no tag.")]
    name: Annotated[str | None, Field(description="From the site's list of tags.")]
    sessions: int = 0
    estimated_sessions: int = 0
    delivered_kwh: float = 0.0
    returned_kwh: float = 0.0
    currency: str
    price: float = 0.0
    compensation: float = 0.0
    total: float = 0.0


def has_tag(session: ChargingRecord, id_tag: str | None) -> bool:
    """True for every record if no tag is given."""
    return id_tag is None or tag_key(session.id_tag or "") == tag_key(id_tag)


def totals_by_tag(
    store: Database, site: Site, start: float, end: float, id_tag: str | None = None
) -> list[TagTotal]:
    """Of the cars that arrived in this range, and have left."""
    listed, totals = all_tags(store), {}
    for session in all_sessions(store, start, end):
        if session.departure is None or not has_tag(session, id_tag):
            continue
        key, record = tag_key(session.id_tag or ""), record_of(session, site)
        if key not in totals:
            name = listed[key].name if key in listed else None
            totals[key] = TagTotal(id_tag=key or None, name=name, currency=site.tariff.currency)
        total = totals[key]
        total.sessions += 1
        total.estimated_sessions += record.estimated is not None
        for column in ("delivered_kwh", "returned_kwh", "price", "compensation", "total"):
            setattr(total, column, round(getattr(total, column) + getattr(record, column), 3))
    return [totals[key] for key in sorted(totals)]


def record_of(session: ChargingRecord, site: Site) -> Record:
    def local(time: float | None) -> datetime | None:
        return None if time is None else as_datetime(time // 1, site.zone)

    request = session.request
    stated = request.departure if session.arrival < (request.departure or 0) < 1e11 else None
    start_in, end_in = _kwh(session.start_import_kwh), _kwh(session.end_import_kwh)
    start_out, end_out = _kwh(session.start_export_kwh), _kwh(session.end_export_kwh)
    delivered_kwh = _between(start_in, end_in, session.delivered_kwh)
    price, compensation = round(session.price, 2) + 0.0, round(session.compensation, 2) + 0.0
    share = (
        session.renewable_kwh / session.delivered_kwh if delivered_kwh > 0 < session.delivered_kwh else None
    )
    return Record(
        session_id=session.id,
        charger_id=session.charger_id,
        arrival=as_datetime(session.arrival // 1, site.zone),
        departure=local(session.departure),
        requested_kwh=_kwh(request.energy_kwh or None),
        stated_departure=local(stated),
        delivered_kwh=delivered_kwh,
        returned_kwh=_between(start_out, end_out, session.returned_kwh),
        start_import_kwh=start_in,
        end_import_kwh=end_in,
        start_export_kwh=start_out,
        end_export_kwh=end_out,
        currency=site.tariff.currency,
        price=price,
        compensation=compensation,
        total=round(price - compensation, 2),
        renewable_percent=None if share is None else round(100 * min(1.0, max(0.0, share)), 1),
        id_tag=session.id_tag,
        estimated=session.estimated,
    )


def csv_header() -> str:
    return ",".join(Record.model_fields) + "\r\n"


def csv_rows(sessions: Iterable[ChargingRecord], site: Site) -> str:
    return csv_lines((value for _, value in record_of(each, site)) for each in sessions)


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    """With all text made safe for a spreadsheet."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cells, rows))
    return text.getvalue()


def _cells(values: Iterable[object]) -> Iterator[object]:
    for value in values:
        if isinstance(value, str):
            guard = "'" if _NOT_LEFT_AS_TEXT.fullmatch(value) else ""
            yield guard + _FORMULA_AFTER_SEMICOLON.sub(";'", value)
        else:
            yield value.isoformat() if isinstance(value, datetime) else value


def _kwh(energy_kwh: float | None) -> float | None:
    return None if energy_kwh is None else round(energy_kwh, 3) + 0.0


def _between(start_kwh: float | None, end_kwh: float | None, energy_kwh: float) -> float:
    """Round the energy to equal the difference of the printed readings, unless the meter was reset."""
    if start_kwh is not None and end_kwh is not None and abs(end_kwh - start_kwh - energy_kwh) < 0.002:
        energy_kwh = end_kwh - start_kwh
    return round(energy_kwh, 3) + 0.0
