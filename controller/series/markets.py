"""What each price provider's format leaves unsaid."""

import re
from dataclasses import replace
from typing import Any
from zoneinfo import ZoneInfo

from controller.series.documents import JsonReader, objects_in, records_table
from controller.series.source import Source
from controller.series.tables import Table
from controller.series.units import squashed


def with_conventions(table: Table) -> Table:
    """Recognise a provider's table by its header."""
    names = [squashed(name) for name in table.names]
    if any(name.startswith("mtu") for name in names):  # ENTSO-E
        area = next((name for name in table.names if name.upper().startswith("BZN|")), None)
        return replace(table, dates="day-first", area=area)
    if any(
        re.search(
            "originalaufl|berechneteaufl|deutschlandluxemburg€mwh|(original|calculated)resolution", name
        )
        for name in names
    ):  # SMARD
        in_german = any(name.startswith("datum") for name in names)
        return replace(table, zone=ZoneInfo("Europe/Berlin"), decimal="," if in_german else ".")
    if "pricearea" in names and any(re.fullmatch("(spot|dayahead)price(eur|dkk)", name) for name in names):
        return replace(table, unit="MWh", zone=ZoneInfo("Europe/Copenhagen"))  # Energi Data Service
    if "valueincvat" in names:  # Octopus
        return replace(table, unit="p/kWh", default_column=table.names[names.index("valueincvat")])
    return table


def _awattar(document: Any, source: Source) -> Table | None:
    entries = objects_in(document.get("data")) if isinstance(document, dict) else []
    if not entries or "marketprice" not in entries[0]:
        return None
    country = re.match(r"/(\w\w)/v", str(document.get("url")))
    return replace(records_table(entries, source), area=country[1].upper() if country else None)


def _energy_charts(document: Any, source: Source) -> Table | None:
    if not isinstance(document, dict) or "unix_seconds" not in document:
        return None
    pairs = zip(document["unix_seconds"], document["price"], strict=True)
    table = records_table([{"start": time, "price": price} for time, price in pairs], source)
    return replace(table, unit=str(document.get("unit", "")))


def _nord_pool(document: Any, source: Source) -> Table | None:
    key = next((key for key in ("multiAreaEntries", "multiIndexEntries") if key in document), None)
    if key is None:
        return None
    entries = [
        {"start": entry["deliveryStart"], "end": entry["deliveryEnd"], "area": area, "price": price}
        for entry in document[key]
        for area, price in entry["entryPerArea"].items()
    ]
    return replace(records_table(entries, source), unit=f"{document.get('currency', '')}/MWh")


def _tibber(document: Any, source: Source) -> Table | None:
    # Node-RED passes the answer on under "payload".
    body = document.get("data") or document.get("payload") or document if isinstance(document, dict) else None
    body = body.get("data", body) if isinstance(body, dict) else None
    if not isinstance(body, dict) or "viewer" not in body:
        return None
    homes: list[list[dict[str, Any]]] = []
    for home in body["viewer"].get("homes") or [body["viewer"]["home"]]:
        subscription = home.get("currentSubscription") or {}
        info = subscription.get("priceInfo") or {}
        past = (subscription.get("priceInfoRange") or info.get("range") or {}).get("nodes") or []
        entries = [*past, *(info.get("today") or []), *(info.get("tomorrow") or [])]
        if entries and entries not in homes:
            homes.append(entries)
    rows = [entry | {"area": f"home {n}"} for n, entries in enumerate(homes, 1) for entry in entries]
    keys = [key for key in ("startsAt", "total", "energy", "currency") if rows and key in rows[0]]
    names = {key: key for key in (*keys, *["area"] * (len(homes) > 1))}
    return replace(records_table(rows, source, names), unit="kWh", default_column="total")


PROVIDERS: tuple[JsonReader, ...] = (_awattar, _energy_charts, _nord_pool, _tibber)
"""Octopus and Energi Data Service answer with plain lists of objects."""
