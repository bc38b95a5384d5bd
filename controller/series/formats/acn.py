"""The JSON download of ACN-Data, the charging records of Caltech's Adaptive Charging Networks."""

from dataclasses import replace
from typing import Any

from controller.series.source import Source
from controller.series.tables.json_documents import objects_in, records_table
from controller.series.tables.table import Table


def acn_data(document: Any, source: Source) -> Table | None:
    """Return the records with what each driver asked for, or None if the document is not ACN-Data."""
    records = objects_in(document.get("_items") if isinstance(document, dict) else document)
    if not records or "connectionTime" not in records[0]:
        return None
    rows = []
    for record in records:
        # A driver may change the request later. The first is what a controller knows on arrival.
        first = next(iter(objects_in(record.get("userInputs"))), {})
        rows.append(
            record | {key: first[key] for key in ("kWhRequested", "requestedDeparture") if key in first}
        )
    return replace(records_table(rows, source), provider="ACN-Data")
