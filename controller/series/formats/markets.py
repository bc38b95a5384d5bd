"""The formats of price providers: the units, zones and layouts that their files use but do not state."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from zoneinfo import ZoneInfo

from controller.series.formats.entsoe import EXAA_AREAS
from controller.series.source import Source
from controller.series.tables.column import quoted
from controller.series.tables.json_documents import JsonReader, objects_in, records_table
from controller.series.tables.table import Table
from controller.series.tables.units import squashed

_PAYMENT_METHODS = ("DIRECT_DEBIT", "NON_DIRECT_DEBIT")


def with_conventions(table: Table) -> Table:
    """Recognise a provider by its table's header, and add the conventions that its files do not state."""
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
    if "settlementdate" in names and "rrp" in names:
        # AEMO's market time is UTC+10 all year, which is also the time of Brisbane.
        return replace(
            table,
            provider="AEMO",
            usual_unit="AUD/MWh",
            stamps="end",
            zone=ZoneInfo("Australia/Brisbane"),
            zone_is_fixed=True,
            default_column=table.names[names.index("rrp")],
        )
    if any(name.startswith("settlementpointprice") for name in names):
        zone = ZoneInfo("America/Chicago")
        return replace(table, provider="ERCOT", usual_unit="USD/MWh", zone=zone, dates="month-first")
    if re.search(r"\bOMIE\b", table.title):
        return replace(table, provider="OMIE", zone=ZoneInfo("Europe/Madrid"), dates="day-first")
    return table


def is_exaa_auction(labels: Sequence[str]) -> bool:
    """Whether the series with these labels is ENTSO-E's sequence 2 of Austria or Germany."""
    return "sequence 2" in labels and any(label.removeprefix("BZN|") in EXAA_AREAS for label in labels)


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
    # Its API description gives every zone's prices in EUR/MWh, but some answers say "No Unit".
    unit = str(document.get("unit", ""))
    licence = document.get("license_info")
    return replace(
        table,
        unit="EUR/MWh" if squashed(unit) == "nounit" else unit,
        licence=f"Energy-Charts.info; {_one_line(licence)}" if isinstance(licence, str) else None,
    )


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text[:500])


def _nord_pool(document: Any, source: Source) -> Table | None:
    key = next((key for key in ("multiAreaEntries", "multiIndexEntries") if key in document), None)
    if key is None:
        return None
    entries = [
        {"start": entry["deliveryStart"], "end": entry["deliveryEnd"], "area": area, "price": price}
        for entry in document[key]
        for area, price in entry["entryPerArea"].items()
    ]
    if not entries:
        raise source.error("is Nord Pool's answer for a day or area that has no prices yet")
    if any(each.get("state") == "Preliminary" for each in objects_in(document.get("areaStates"))):
        source.note("Nord Pool marks these prices as preliminary")
    return replace(records_table(entries, source), unit=f"{document.get('currency', '')}/MWh")


def _tibber(document: Any, source: Source) -> Table | None:
    # Node-RED passes the answer on under "payload".
    body = document.get("data") or document.get("payload") or document if isinstance(document, dict) else None
    body = body.get("data", body) if isinstance(body, dict) else None
    viewer = body.get("viewer") if isinstance(body, dict) else None
    listed = viewer.get("homes") or [viewer.get("home")] if viewer else []
    # Homes with the same prices count as one.
    homes = list({repr(each): each for home in listed if (each := _tibber_prices(home or {}))}.values())
    if not homes:
        # GraphQL reports a failure, such as a wrong token, in an answer with status 200.
        errors = objects_in(document.get("errors")) if isinstance(document, dict) else []
        if errors and "message" in errors[0]:
            raise source.error(f"is a refusal, not prices: {quoted(str(errors[0]['message']))}")
        if viewer:
            raise source.error("is Tibber's answer, but no home in it has a subscription with prices")
        return None
    rows = [entry | {"area": f"home {n}"} for n, entries in enumerate(homes, 1) for entry in entries]
    keys = [key for key in ("startsAt", "total", "energy", "currency") if any(key in row for row in rows)]
    names = {key: key for key in (*keys, *["area"] * (len(homes) > 1))}
    return replace(records_table(rows, source, names), unit="kWh", default_column="total")


def _tibber_prices(home: dict[str, Any]) -> list[dict[str, Any]]:
    subscription = home.get("currentSubscription") or {}
    info = subscription.get("priceInfo") or {}
    history = subscription.get("priceInfoRange") or info.get("range") or {}
    past = history.get("nodes") or [edge["node"] for edge in history.get("edges") or []]
    # The history has its own resolution, and may reach into today. Then today's prices count.
    entries = [*past, *(info.get("today") or []), *(info.get("tomorrow") or [])]
    return list({entry["startsAt"]: entry for entry in entries}.values())


def _octopus(document: Any, source: Source) -> Table | None:
    rates = objects_in(document.get("results")) if isinstance(document, dict) else []
    if not rates or "value_inc_vat" not in rates[0]:
        return None
    if not any(rate.get("payment_method") for rate in rates):
        return records_table(rates, source)
    # A rate without a payment method holds for both. The method is what `series` chooses, like an area.
    rows = [
        {key: value for key, value in rate.items() if key != "payment_method"} | {"area": method}
        for rate in rates
        for method in ([rate["payment_method"]] if rate.get("payment_method") else _PAYMENT_METHODS)
    ]
    return records_table(rows, source)


PROVIDERS: tuple[JsonReader, ...] = (_awattar, _energy_charts, _nord_pool, _tibber, _octopus)
"""Energi Data Service answers with a plain list of objects."""
