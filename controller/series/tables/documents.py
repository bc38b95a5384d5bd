"""From a file's bytes to a table, whether it is separated text, JSON or ENTSO-E's XML."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from controller.inputs.files import UnknownEncodingError, decode, read_bytes
from controller.series.source import Source
from controller.series.tables.table import MAX_COLUMNS, MAX_ROWS, Row, Table, find_table

MAX_BYTES = 64_000_000
MAX_JSON_VALUES = 3_000_000
"""These two bound the memory and time that one file can take."""

JsonReader = Callable[[Any, Source], Table | None]
"""Gives the table in a provider's JSON document, or None where the document is not that provider's."""


def load(source: Source) -> bytes:
    return read_bytes(Path(source.name), MAX_BYTES)


def open_table(data: bytes, source: Source, providers: Sequence[JsonReader] = ()) -> Table:
    try:
        text = decode(data, source.name, MAX_BYTES, source.options.encoding)
    except UnknownEncodingError as error:
        # Times and numbers are ASCII in every code page; whoever needs a name can ask for the encoding.
        text, source = error.readable_part(), replace(source, undecoded=error)
    start = text[:1000].lstrip()
    if start.startswith("<"):
        from controller.series.formats.entsoe import entsoe_table

        return entsoe_table(text, source)
    if start.startswith("{") or (start.startswith("[") and start[1:].lstrip()[:1] in ("{", "[", "]")):
        return _json_table(text, source, providers)
    if start.startswith(("//", "```")) and start.partition("\n")[2].lstrip().startswith(("{", "[")):
        raise source.error("line 1: not valid JSON: it begins with a comment or a code fence")
    return find_table(text, source)


def records_table(
    records: Sequence[Mapping[str, Any]], source: Source, names: Mapping[str, str] | None = None
) -> Table:
    """A row for each JSON object. `names` picks the keys and names their columns; by default all keys."""
    names = names or {key: key for record in records for key in record}
    if len(records) > MAX_ROWS or len(names) > MAX_COLUMNS or len(records) * len(names) > 10 * MAX_ROWS:
        raise source.error(f"has more than the limit of {MAX_ROWS:,} entries or {MAX_COLUMNS} keys")

    def rows() -> Iterator[Row]:
        for number, record in enumerate(records, 1):
            yield number, [_as_cell(record.get(key)) for key in names]

    return Table(source, list(names.values()), rows, counted_in="entry")


def objects_in(value: Any) -> list[dict[str, Any]]:
    """`value`, if it is a list of JSON objects."""
    return value if isinstance(value, list) and all(isinstance(each, dict) for each in value) else []


def _as_cell(value: Any) -> str:
    return "" if value is None else "{…}" if isinstance(value, dict | list) else str(value)


def _json_table(text: str, source: Source, providers: Sequence[JsonReader]) -> Table:
    if sum(map(text.count, ",[{")) > MAX_JSON_VALUES:
        raise source.error(f"has more than the limit of {MAX_JSON_VALUES:,} values")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise source.error(
            f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}"
        ) from None
    except (RecursionError, ValueError):
        raise source.error("not valid JSON: nested too deeply, or a number is too long") from None
    for provider in (*providers, _plain_records):
        try:
            if table := provider(document, source):
                return table
        except (LookupError, TypeError, AttributeError, ValueError, OverflowError, RecursionError):
            name = provider.__name__.strip("_").replace("_", " ")
            raise source.error(f"looks like {name} JSON, but a part is missing or of another type") from None
    raise source.error("is JSON with no list of entries that have a time and a value")


def _plain_records(document: Any, source: Source) -> Table | None:
    """A list of objects: the document itself, or its longest. A currency or unit beside it counts for all."""
    if not isinstance(document, dict):
        return records_table(document, source) if objects_in(document) else None
    records = max(map(objects_in, document.values()), key=len, default=[])
    stated = " ".join(
        str(document[key]) for key in ("currency", "unit") if isinstance(document.get(key), str)
    )
    return replace(records_table(records, source), unit=stated) if records else None
