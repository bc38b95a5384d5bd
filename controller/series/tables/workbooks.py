"""Reading the table in an Excel workbook (.xlsx) through openpyxl, which is imported only when needed."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta

from controller.inputs.errors import InputError
from controller.series.source import Source, printable
from controller.series.tables.column import listed, quoted
from controller.series.tables.finding import TextReader, find_table
from controller.series.tables.table import MAX_ROWS, Table

MAX_UNPACKED_BYTES = 64_000_000
"""For all parts together, and again for the text of all cells. It is the same as for any other file."""
MAX_PARTS = 1000
"""The files inside the archive. A workbook has about ten, and one or two more for each sheet."""
MAX_CELLS = 3_000_000
"""For all sheets together. Empty cells before the last of a row count too, since they take time."""


def is_zip(data: bytes) -> bool:
    """Whether the data is a ZIP archive, as every .xlsx file is."""
    return data.startswith(b"PK\x03\x04")


def workbook_table(data: bytes, source: Source, readers: Sequence[TextReader]) -> Table:
    """Read the sheet that the `sheet` option names, or else the only sheet that has a table."""
    tables, errors = {}, []
    for name, text in _sheets_as_text(data, source).items():
        try:
            tables[name] = replace(find_table(text, source, readers), counted_in="row")
        except InputError as error:
            errors.append(f"sheet {quoted(name)}: {error.problems[0]}")
    if not tables:
        raise InputError(source.name, *errors[:5] or ["is a workbook with no visible sheet"])
    if len(tables) > 1:
        raise source.ask(f"has tables in several sheets: {listed(list(tables))}", "sheet", next(iter(tables)))
    return next(iter(tables.values()))


def _sheets_as_text(data: bytes, source: Source) -> dict[str, str]:
    """Write each wanted sheet as tab-separated text, so that its table is found as in any other file."""
    import openpyxl

    try:
        _check_archive(data, source)
        with warnings.catch_warnings(action="ignore"):  # They are about styles, which are not used.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            if (wanted := source.options.sheet) is not None:
                sheets = [sheet for sheet in book.worksheets if sheet.title.lower() == wanted.lower()]
                if not sheets:
                    raise source.error(f"has no sheet {quoted(wanted)}; it has {listed(book.sheetnames)}")
            writer = _SheetWriter(source)
            texts = {}
            for sheet in sheets:
                # Some programs state a wrong size for the sheet, which would cut rows off.
                sheet.reset_dimensions()
                texts[sheet.title] = writer.text_of(sheet.iter_rows(values_only=True))
            return texts
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for damaged files.
        raise source.error(f"is a workbook that is damaged or cut short: {printable(str(error))}") from None


def _check_archive(data: bytes, source: Source) -> None:
    """Check the sizes before anything is unpacked. `zipfile` never returns more than the stated size."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
    if len(parts) > MAX_PARTS:
        raise source.error(f"has more than the limit of {MAX_PARTS:,} parts")
    if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
        raise source.error(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB")
    if not any(re.fullmatch(r"xl/workbook\w*\.xml", part.filename) for part in parts):
        raise source.error("is a ZIP archive but no .xlsx workbook; unpack it, or save the sheet as CSV")
    if any(part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in parts):
        raise source.error("is packed by a method that workbooks do not use")


class _SheetWriter:
    """Writes sheets as text, and counts their cells and characters against the limits."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._cells = 0
        self._characters = 0

    def text_of(self, rows: Iterable[Sequence[object]]) -> str:
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        for number, row in enumerate(rows, 1):
            self._cells += len(row) or 1
            # Many cells may share one long text, so the text can be far larger than the file.
            self._characters += sum(len(value) for value in row if isinstance(value, str))
            if number > MAX_ROWS or self._cells > MAX_CELLS:
                raise self._source.error(
                    f"has more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells"
                )
            if self._characters > MAX_UNPACKED_BYTES:
                raise self._source.error(
                    f"has more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB of text"
                )
            writer.writerow(map(_as_text, row))
        return text.getvalue()


def _as_text(value: object) -> str:
    """Write a cell so that it can be read in only one way."""
    if isinstance(value, datetime):
        # A workbook stores a time as a fraction of a day, so 00:15 may come back as 00:14:59.999.
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = timedelta(
            hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6
        )
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float):
        # With a fourth decimal, 1.234 cannot be taken for a thousands separator.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", f"{value:.15g}")
    return "" if value is None else " ".join(str(value).split())
