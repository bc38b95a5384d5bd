"""From a file's bytes to a table, whether it is separated text, a workbook, JSON or XML."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from controller.inputs.files import UnknownEncodingError, decode, read_bytes
from controller.series.formats.entsoe import entsoe_table
from controller.series.formats.green_button import green_button_table
from controller.series.formats.nem12 import nem12_table
from controller.series.formats.pvwatts import pvwatts_table
from controller.series.source import Source
from controller.series.tables.day_rows import day_rows_table
from controller.series.tables.finding import TextReader, find_table
from controller.series.tables.json_documents import JsonReader, json_table
from controller.series.tables.split_dates import split_dates_table
from controller.series.tables.table import Table
from controller.series.tables.workbooks import is_zip, workbook_table
from controller.series.tables.xml_documents import parse_xml

MAX_BYTES = 64_000_000
"""Bounds the memory and time that one file can take."""

_TEXT_READERS: tuple[TextReader, ...] = (nem12_table, pvwatts_table, split_dates_table, day_rows_table)


def load(source: Source) -> bytes:
    """Read the source's file, up to the size limit."""
    return read_bytes(Path(source.name), MAX_BYTES)


def open_table(data: bytes, source: Source, providers: Sequence[JsonReader] = ()) -> Table:
    """Find the table in `data`. The format is recognised by the content, not by the file's name."""
    if is_zip(data):
        return workbook_table(data, source, _TEXT_READERS)
    if source.options.sheet is not None:
        raise source.error("is not a workbook, so the option sheet does not apply")
    try:
        text = decode(data, source.name, MAX_BYTES, source.options.encoding)
    except UnknownEncodingError as error:
        # Times and numbers are ASCII in every code page; whoever needs a name can ask for the encoding.
        text, source = error.readable_part(), replace(source, undecoded=error)
    start = text[:1000].lstrip()
    if start.startswith("<"):
        root = parse_xml(text, source)
        if table := entsoe_table(root, source) or green_button_table(root, source):
            return table
        raise source.error(
            "is XML or a web page, but not an ENTSO-E price document (type A44) or Green Button data"
        )
    if start.startswith("{") or (start.startswith("[") and start[1:].lstrip()[:1] in ("{", "[", "]")):
        return json_table(text, source, providers)
    if start.startswith(("//", "```")) and start.partition("\n")[2].lstrip().startswith(("{", "[")):
        raise source.error("line 1: not valid JSON: it begins with a comment or a code fence")
    return find_table(text, source, _TEXT_READERS)
