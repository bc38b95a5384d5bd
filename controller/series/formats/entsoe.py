"""ENTSO-E's price document (type A44), from the Transparency Platform's API or its XML export."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

from controller.series.source import Source
from controller.series.tables.column import quoted
from controller.series.tables.table import MAX_ROWS, Row, Table
from controller.series.tables.xml_documents import text_at

AREAS = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "BG": "10YCA-BULGARIA-R",
    "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "EE": "10Y1001A1001A39I",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "GR": "10YGR-HTSO-----Y",
    "HR": "10YHR-HEP------M",
    "HU": "10YHU-MAVIR----U",
    "IE-SEM": "10Y1001A1001A59C",
    "IT-North": "10Y1001A1001A73I",
    "LT": "10YLT-1001A0008Q",
    "LV": "10YLV-1001A00074",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "RO": "10YRO-TEL------P",
    "RS": "10YCS-SERBIATSOV",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
    "SI": "10YSI-ELES-----O",
    "SK": "10YSK-SEPS-----K",
}
"""Bidding zones and their EIC codes."""

EXAA_AREAS = ("AT", "DE-LU")
"""These have a second auction, EXAA's at 10:15, which is published as sequence 2."""

_QUARTER_HOURS_SINCE = datetime(2025, 9, 30, 22, tzinfo=UTC).timestamp()
"""Until then the coupled day-ahead auction was hourly, and only EXAA's had quarter-hours."""
_INTRADAY = "A07"
_POINTS_HOLD_UNTIL_THE_NEXT = "A03"


@dataclass(frozen=True, slots=True)
class _Period:
    area: str
    sequence: str | None
    unit: str
    start: int
    step_s: int
    count: int
    prices: dict[int, str]
    fills: bool


def duration_s(text: str) -> int | None:
    """The seconds in an ISO 8601 duration of hours and minutes, such as PT15M. None for other text."""
    match = re.fullmatch(r"PT(?:(\d{1,3})H)?(?:(\d{1,4})M)?", text)
    return (int(match[1] or 0) * 3600 + int(match[2] or 0) * 60 or None) if match else None


def entsoe_table(root: Element, source: Source) -> Table | None:
    """Return a row for each interval of a price document, or None if this is another kind of XML."""
    if root.tag.endswith("Acknowledgement_MarketDocument"):
        raise source.error(f"is ENTSO-E's refusal, not prices: {quoted(text_at(root, 'Reason/{*}text'))}")
    if not root.tag.endswith("Publication_MarketDocument") or text_at(root, "type") not in ("A44", ""):
        return None
    series = root.findall("{*}TimeSeries")
    day_ahead = [each for each in series if text_at(each, "contract_MarketAgreement.type") != _INTRADAY]
    periods = [
        _period(each, period, source, f"TimeSeries {number}")
        for number, each in enumerate(day_ahead or series, 1)
        for period in each.findall("{*}Period")
    ]
    if sum(period.count for period in periods) > MAX_ROWS:
        raise source.error(f"has more than the limit of {MAX_ROWS:,} intervals")

    # Documents from before sequences were numbered give the second auction only by its finer steps.
    coarsest_s = {
        (each.area, each.start): each.step_s for each in sorted(periods, key=lambda each: each.step_s)
    }

    def sequence_of(period: _Period) -> str:
        was_hourly = period.area in EXAA_AREAS and period.start < _QUARTER_HOURS_SINCE
        return "2" if period.step_s < (3600 if was_hourly else coarsest_s[period.area, period.start]) else "1"

    periods = [replace(each, sequence=each.sequence or sequence_of(each)) for each in periods]

    def rows() -> Iterator[Row]:
        number = 0
        for period in periods:
            price = ""
            for position in range(1, period.count + 1):
                number += 1
                price = period.prices.get(position, price if period.fills else "")
                end = period.start + position * period.step_s
                yield (
                    number,
                    [
                        str(end - period.step_s),
                        str(end),
                        period.area,
                        str(period.sequence),
                        period.unit,
                        price,
                    ],
                )

    return Table(source, ["start", "end", "area", "sequence", "unit", "price"], rows, counted_in="interval")


def _period(series: Element, period: Element, source: Source, place: str) -> _Period:
    step_s = duration_s(text_at(period, "resolution"))
    if step_s is None:
        raise source.error(f"{place}: unknown resolution {quoted(text_at(period, 'resolution'))}")
    try:
        start, end = (_time(text_at(period, "timeInterval/{*}" + name)) for name in ("start", "end"))
        points = period.findall("{*}Point")
        prices = {int(text_at(point, "position")): text_at(point, "price.amount") for point in points}
    except (ValueError, OverflowError):
        raise source.error(
            f"{place}: a period's start or end, or a point's position, is missing or wrong"
        ) from None
    count = (end - start) // step_s
    if count < 1 or len(prices) < len(points) or not all(1 <= position <= count for position in prices):
        raise source.error(f"{place}: a point's position is repeated, or outside its period")
    code = text_at(series, "in_Domain.mRID")
    return _Period(
        area=next((name for name, known in AREAS.items() if known == code), code),
        sequence=text_at(series, "classificationSequence_AttributeInstanceComponent.position") or None,
        unit=f"{text_at(series, 'currency_Unit.name')}/{text_at(series, 'price_Measure_Unit.name')}",
        start=start,
        step_s=step_s,
        count=count,
        prices=prices,
        fills=text_at(series, "curveType") == _POINTS_HOLD_UNTIL_THE_NEXT,
    )


def _time(text: str) -> int:
    time = datetime.fromisoformat(text)
    return int(time.replace(tzinfo=time.tzinfo or UTC).timestamp())
