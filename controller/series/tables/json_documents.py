"""Finding the table in a JSON document: a list of objects, at any depth."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from controller.series.source import Source
from controller.series.tables.names import is_unit_name
from controller.series.tables.table import MAX_COLUMNS, MAX_ROWS, Row, Table
from controller.series.tables.timestamps import is_counted_time, is_stamp

MAX_JSON_VALUES = 3_000_000
"""Bounds the memory and time that one document can take."""
_MAX_DEPTH = 8
"""Lists are searched for down to this many levels, which is more than any known provider uses."""
_MAX_LABELS = 20
"""At most this many texts of the enclosing objects are passed down to a list."""

JsonReader = Callable[[Any, Source], Table | None]
"""Returns the table in a provider's JSON document, or None if the document is not that provider's."""


@dataclass(frozen=True, slots=True)
class _NestedList:
    """A list of objects inside a document."""

    entries: list[dict[str, Any]]
    labels: dict[str, str]
    """The texts in the objects around it, such as its area and its unit."""


def records_table(
    records: Sequence[Mapping[str, Any]], source: Source, names: Mapping[str, str] | None = None
) -> Table:
    """Make a table with a row for each JSON object. `names` maps keys to columns; by default all keys."""
    names = names or {key: key for record in records for key in record}
    if len(records) > MAX_ROWS or len(names) > MAX_COLUMNS or len(records) * len(names) > 10 * MAX_ROWS:
        raise source.error(f"has more than the limit of {MAX_ROWS:,} entries or {MAX_COLUMNS} keys")

    def rows() -> Iterator[Row]:
        for number, record in enumerate(records, 1):
            yield number, [_as_cell(record.get(key)) for key in names]

    return Table(source, list(names.values()), rows, counted_in="entry")


def objects_in(value: Any) -> list[dict[str, Any]]:
    """Return `value` if it is a list of JSON objects, and an empty list otherwise."""
    return value if isinstance(value, list) and all(isinstance(each, dict) for each in value) else []


def _as_cell(value: Any) -> str:
    return "" if value is None else "{…}" if isinstance(value, dict | list) else str(value)


def json_table(text: str, source: Source, providers: Sequence[JsonReader]) -> Table:
    """Try each of `providers`, and then look for the longest list of entries that have a time."""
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


def outermost_records(document: Any, source: Source) -> Table | None:
    """Read the outermost list that has times. A charging record may hold a longer list of meter values."""
    found = _timed_lists(document)
    if not found:
        return None
    return _joined(found[min(found, key=lambda path: (len(path), -_count(found[path])))], source)


def _plain_records(document: Any, source: Source) -> Table | None:
    """Read the longest list that has times."""
    found = _timed_lists(document)
    return _joined(max(found.values(), key=_count), source) if found else None


def _count(lists: list[_NestedList]) -> int:
    return sum(len(each.entries) for each in lists)


def _timed_lists(document: Any) -> dict[tuple[str, ...], list[_NestedList]]:
    """Group the document's lists of objects by the keys that lead to them. Lists with times are preferred."""
    found: dict[tuple[str, ...], list[_NestedList]] = {}

    def visit(value: Any, path: tuple[str, ...], labels: dict[str, str]) -> None:
        if entries := objects_in(value):
            found.setdefault(path, []).append(_NestedList(entries, labels))
        for parent in [value] if isinstance(value, dict) else entries:
            children = [key for key, child in parent.items() if isinstance(child, dict | list)]
            if children and len(path) < _MAX_DEPTH:
                texts = [(key, text) for key, text in parent.items() if isinstance(text, str)]
                inherited = labels | dict(texts[:_MAX_LABELS])
                for key in children:
                    visit(parent[key], (*path, key), inherited)

    def has_times(lists: list[_NestedList]) -> bool:
        cells = (_as_cell(value) for entry in lists[0].entries[:5] for value in entry.values())
        return any(is_stamp(cell) or is_counted_time(cell) for cell in cells)

    visit(document, (), {})
    return {path: lists for path, lists in found.items() if has_times(lists)} or found


def _joined(lists: list[_NestedList], source: Source) -> Table:
    """Join lists, such as one for each area. The labels in which they differ become columns."""
    first = lists[0].labels
    differing = [
        key
        for key, text in first.items()
        if not is_stamp(text) and any(each.labels.get(key) != text for each in lists)
    ]
    records = [
        {key: each.labels.get(key) for key in differing} | _flattened(entry)
        if differing
        else _flattened(entry)
        for each in lists
        for entry in each.entries
    ]
    unit = " ".join(text for key, text in first.items() if key not in differing and is_unit_name(key))
    return replace(records_table(records, source), unit=unit)


def _flattened(entry: dict[str, Any]) -> dict[str, Any]:
    """If an entry's numbers are all one level down, as in `"usage": {"value": 2}`, bring them up."""
    inner = {key: value for key, value in entry.items() if isinstance(value, dict)}
    if not inner or any(re.fullmatch(r"-?\d{1,8}(\.\d+)?", _as_cell(value)) for value in entry.values()):
        return entry
    flat = {key: value for key, value in entry.items() if key not in inner}
    return flat | {f"{key} {name}": value for key, part in inner.items() for name, value in part.items()}
