"""Green Button (NAESB ESPI), the Atom feed in which North American utilities give out meter data.

Entries refer to each other by links: an IntervalBlock belongs to a MeterReading, which names a ReadingType.
The ReadingType gives the unit, a power of ten and the direction.
"""

from dataclasses import dataclass
from decimal import Decimal
from xml.etree.ElementTree import Element

from controller.series.source import Source
from controller.series.tables.table import Row, Table
from controller.series.tables.xml_documents import text_at

_UNITS = {"72": "Wh", "38": "W"}
_DIRECTIONS = {"1": "import", "19": "export", "4": "net"}
_ELECTRICITY = ("", "0", "1", "2")
"""The codes of `commodity`: not stated, or electricity metered on either side of the transformer."""


@dataclass(frozen=True, slots=True)
class _Entry:
    """An entry of the feed, with its links."""

    element: Element
    own: str
    up: str
    related: list[str]


def green_button_table(root: Element, source: Source) -> Table | None:
    """Return a row for each reading of electric energy, or None if this is another kind of XML."""
    if root.find(".//{*}IntervalBlock") is None and root.find(".//{*}UsagePoint") is None:
        return None
    entries = [_entry(each) for each in root.findall("{*}entry")]
    types = {
        each.own or str(n): found
        for n, each in enumerate(entries)
        if (found := each.element.find("{*}content/{*}ReadingType")) is not None
    }
    # For each link by which a block may name its MeterReading: that reading's own link, and its type.
    readings = {
        link: (each.own, own_types[0])
        for each in entries
        if each.element.find("{*}content/{*}MeterReading") is not None
        and (own_types := [types[link] for link in each.related if link in types])
        for link in (each.own, *each.related)
    }
    rows: list[Row] = []
    meters: dict[str, int] = {}
    for number, entry in enumerate(entries, 1):
        values = entry.element.findall("{*}content/{*}IntervalBlock/{*}IntervalReading")
        if not values:
            continue
        found_reading = readings.get(entry.up) or readings.get(entry.own.partition("/IntervalBlock")[0])
        if found_reading is None and len(types) != 1:
            raise source.error(f"entry {number}: no ReadingType is linked to it, so its unit is unknown")
        link, reading_type = found_reading or ("", next(iter(types.values())))
        if text_at(reading_type, "uom") in _UNITS and text_at(reading_type, "commodity") in _ELECTRICITY:
            meter = meters.setdefault(link.partition("/MeterReading")[0], len(meters) + 1)
            rows += [(number, _cells(each, reading_type, meter, source, number)) for each in values]
    if not rows:
        raise source.error("is Green Button data with no interval readings of electricity in Wh or W")
    names = ["start", "end", "meter", "direction", "step", "unit", "value"]
    return Table(source, names, lambda: rows, counted_in="entry", provider="Green Button")


def _entry(element: Element) -> _Entry:
    links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in element.findall("{*}link")]
    by_relation = dict(links)
    related = [target for relation, target in links if relation == "related"]
    return _Entry(element, by_relation.get("self", ""), by_relation.get("up", ""), related)


def _cells(reading: Element, reading_type: Element, meter: int, source: Source, number: int) -> list[str]:
    try:
        start = int(text_at(reading, "timePeriod/{*}start"))
        length_s = int(text_at(reading, "timePeriod/{*}duration") or text_at(reading_type, "intervalLength"))
        power_of_ten = int(text_at(reading_type, "powerOfTenMultiplier") or 0)
        value = text_at(reading, "value")
        # The exponent keeps a value such as 1.234 from looking like a thousands separator.
        value = value and f"{float(Decimal(value).scaleb(power_of_ten)):.15e}"
        times = [str(start), str(start + length_s)]
        step = f"{length_s // 60} min"
    except (ValueError, ArithmeticError):
        raise source.error(
            f"entry {number}: a reading's start, duration or value is missing or wrong"
        ) from None
    direction = _DIRECTIONS.get(text_at(reading_type, "flowDirection"), "energy")
    return [*times, f"meter {meter}", direction, step, _UNITS[text_at(reading_type, "uom")], value]
