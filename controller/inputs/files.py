"""Reading users' files as text or TOML, with size limits, gzip and detection of the encoding."""

import codecs
import gzip
import io
import re
import tomllib
import zlib
from pathlib import Path
from typing import Any

import structlog

from controller.inputs.errors import InputError
from controller.inputs.toml_limits import shape_problem

MAX_TOML_BYTES = 2_000_000
"""Far more than a site of 2,000 chargers needs."""
UNREADABLE = "\N{REPLACEMENT CHARACTER}"

log = structlog.get_logger()

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "is a workbook or a ZIP archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel workbook; save the sheet as CSV",
    b"%PDF-": "is a PDF document, not text",
}
_SAMPLE_BYTES = 100_000
"""Enough text to guess an encoding from."""


class UnknownEncodingError(InputError):
    """Text in a code page that the file does not name. A reader that needs only its ASCII can go on."""

    def __init__(self, source: Path | str, data: bytes, position: int) -> None:
        self.data = data
        self.line = data.count(b"\n", 0, position) + 1
        super().__init__(source, f"line {self.line}: is not UTF-8; save the file as UTF-8")

    def readable_part(self) -> str:
        """The text, with `UNREADABLE` for every byte that is not ASCII."""
        return _with_plain_line_ends(self.data.decode("ascii", "replace"))

    def likely_encoding(self) -> str:
        from charset_normalizer import from_bytes

        best = from_bytes(self.data[:_SAMPLE_BYTES]).best()
        return best.encoding if best else "cp1251"


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if (too_large := path.stat().st_size > max_bytes) else file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(path, f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if too_large or len(data) > max_bytes:
        raise InputError(path, f"is larger than the limit of {max_bytes / 1e6:g} MB")
    return data


def read_text(path: Path, max_bytes: int) -> str:
    return decode(read_bytes(path, max_bytes), path, max_bytes)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return _parse_toml(read_text(path, MAX_TOML_BYTES), path)
    except UnknownEncodingError as error:
        # Comments may be in any code page.
        try:
            tables = _parse_toml(error.readable_part(), path)
        except InputError:
            raise error from None
        if UNREADABLE in repr(tables):
            raise
        return tables


def decode(data: bytes, source: Path | str, max_bytes: int, encoding: str | None = None) -> str:
    """Unpack and decode. Every line of the result ends in a plain line feed."""
    data = gunzip(data, source, max_bytes)
    for start, problem in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(source, problem)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _detect_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            raise InputError(source, f"byte {error.start}: is not {encoding}") from None
        text = _as_western(data, source, error.start)
    except (LookupError, ValueError):
        raise InputError(source, f"line 1: unknown encoding {encoding!r}") from None
    return _with_plain_line_ends(text.lstrip("\ufeff"))


def gunzip(data: bytes, source: Path | str, max_bytes: int) -> bytes:
    """Unpack gzip, up to `max_bytes`. Other data is returned as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            data = file.read(max_bytes + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(source, "is a gzip file that is damaged or cut short") from None
    if len(data) > max_bytes:
        raise InputError(source, f"unpacks to more than the limit of {max_bytes / 1e6:g} MB")
    return data


def _detect_encoding(data: bytes) -> str | None:
    if re.match(rb"([^\0]\0){4}", data):
        return "utf-16-le"
    if re.match(rb"(\0[^\0]){4}", data):
        return "utf-16-be"
    declared = re.match(rb"""\s*<\?xml[^>]{0,80}encoding=["']([\w.-]{1,40})""", data)
    # A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None


def _stray_bytes_as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("wattyard-western", _stray_bytes_as_western)


def _as_western(data: bytes, source: Path | str, position: int) -> str:
    """Decode as Windows-1252 if the bytes look like accents among Latin letters. Otherwise raise."""
    sample = data[max(0, position - 100) : position + _SAMPLE_BYTES].decode("utf-8", "surrogateescape")
    runs = re.findall(r"[^\x00-\x7f]*[\udc80-\udcff][^\x00-\x7f]*", sample[:5000])
    is_western = sum(len(run) == 1 for run in runs) * 2 >= len(runs) and all(len(run) <= 3 for run in runs)
    unknown = UnknownEncodingError(source, data, position)
    if not is_western:
        raise unknown
    try:
        # Valid UTF-8 beside the stray bytes means a UTF-8 file that was edited in a Western editor.
        mixed = re.search(r"[^\x00-\x7f\udc80-\udcff]", sample) is not None
        text = data.decode("utf-8", "wattyard-western") if mixed else data.decode("cp1252")
    except UnicodeDecodeError:
        raise unknown from None
    log.warning(f"line {unknown.line}: is not UTF-8, and was read as Windows-1252", file=str(source))
    return text


def _with_plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    if problem := shape_problem(text):
        raise InputError(path, problem)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(path, f"not valid TOML: {error}{_likely_cause(text, str(error))}") from None


def _likely_cause(text: str, message: str) -> str:
    """Give a hint for TOML errors that are hard to see, such as curly quotes from a word processor."""
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if "\N{NO-BREAK SPACE}" in line:
        return "; the line has a no-break space, so type its spaces again"
    if re.search("[“”„‘’]", line):
        return '; the line has curly quotes, so type them again as "'
    if re.search(r'"[A-Za-z]:\\', line):
        return "; write a Windows path in single quotes"
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write a number with a decimal point, not a comma"
    if line.startswith("```"):
        return "; remove the lines of backticks around it"
    return ""
