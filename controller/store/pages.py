"""Reading rows straight from the pages of a damaged SQLite file.

SQLite reaches a row through the header, the schema and a tree of pages, and gives up if any of them is
damaged. This reads each page by itself, so a damaged page costs only its own rows. The layout is that of
https://www.sqlite.org/fileformat2.html. SQLite's own `.recover` does the like, but Python does not have it.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

PAGE_BYTES = 4096
"""The page size of every Wattyard database."""

_INDEX_INTERIOR, _INDEX_LEAF, _TABLE_LEAF = 2, 10, 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_LOG_HEADER_BYTES, _FRAME_HEADER_BYTES = 32, 24
_LOG_BYTES_READ = 64_000_000
"""The log is normally emptied at 4 MB. This bounds the time and memory that a longer one takes."""
_LARGEST_ROW_BYTES = 100_000_000


@dataclass(slots=True)
class Log:
    """What a write-ahead log holds."""

    pages: dict[int, bytes] = field(default_factory=dict)
    """By page number: the latest committed version whose checksum is right."""
    is_damaged: bool = False
    """SQLite would drop committed transactions from it, and say nothing."""


def read_log(path: Path) -> Log:
    try:
        with path.open("rb") as file:
            data = file.read(_LOG_BYTES_READ)
    except FileNotFoundError:
        return Log()
    if len(data) <= _LOG_HEADER_BYTES:
        return Log()
    has_header = data.startswith(b"\x37\x7f\x06") and _checksum(data[:24], bytes(8)) == data[24:32]
    log, salt, before = Log(is_damaged=not has_header), data[16:24] if has_header else None, data[24:32]
    uncommitted: dict[int, bytes] = {}
    is_broken, commits_dropped = False, 0
    size = _FRAME_HEADER_BYTES + PAGE_BYTES
    for at in range(_LOG_HEADER_BYTES, len(data) - size + 1, size):
        header, page = data[at : at + _FRAME_HEADER_BYTES], data[at + _FRAME_HEADER_BYTES : at + size]
        number, is_commit = struct.unpack_from(">II", header)
        # A frame with another salt is left over from before the log was last emptied.
        if number and salt in (None, header[8:16]) and _checksum(header[:8] + page, before) == header[16:]:
            salt, uncommitted[number] = header[8:16], page
        else:
            is_broken = True
        if is_commit and header[8:16] == salt:
            log.pages |= uncommitted
            uncommitted = {}
            commits_dropped += is_broken
        before = header[16:]
    # A power cut may tear the last transaction. That one was never reported as saved.
    log.is_damaged |= commits_dropped > 1
    return log


class Pages:
    """The pages of one database file, with those of its log laid over them."""

    def __init__(self, handle: int, log: Log) -> None:
        self._handle, self._log = handle, log.pages
        self.count = max([-(-os.fstat(handle).st_size // PAGE_BYTES), *self._log])

    def records(self) -> Iterator[tuple[int | None, list[Any]]]:
        """Each readable record: its row id (None in an index or a table without one), and its values."""
        for number in range(2, self.count + 1):
            page = self._page(number)
            if page[0] not in (_INDEX_INTERIOR, _INDEX_LEAF, _TABLE_LEAF):
                continue
            cells = int.from_bytes(page[3:5])
            first = 12 if page[0] == _INDEX_INTERIOR else 8
            if first + 2 * cells > PAGE_BYTES:
                continue
            for at in struct.unpack_from(f">{cells}H", page, first):
                with suppress(ValueError, IndexError, struct.error):
                    yield self._cell(page, at)

    def _page(self, number: int) -> bytes:
        try:
            page = self._log.get(number) or os.pread(self._handle, PAGE_BYTES, (number - 1) * PAGE_BYTES)
        except OSError:
            page = b""
        return page.ljust(PAGE_BYTES, b"\0")

    def _cell(self, page: bytes, at: int) -> tuple[int | None, list[Any]]:
        size, at = _varint(page, at + 4 if page[0] == _INDEX_INTERIOR else at)
        if size > _LARGEST_ROW_BYTES:
            raise ValueError("no row is that large")
        row_id = None
        most, least = (PAGE_BYTES - 12) * 64 // 255 - 23, (PAGE_BYTES - 12) * 32 // 255 - 23
        if page[0] == _TABLE_LEAF:
            (row_id, at), most = _varint(page, at), PAGE_BYTES - 35
        if size <= most:
            return row_id, _values(page[at : at + size])
        here = least + (size - least) % (PAGE_BYTES - 4)
        here = here if here <= most else least
        payload, following = bytearray(page[at : at + here]), page[at + here : at + here + 4]
        while len(payload) < size:
            if not 1 < int.from_bytes(following) <= self.count:
                raise ValueError("the row's next page is missing")
            overflow = self._page(int.from_bytes(following))
            payload += overflow[4:]
            following = overflow[:4]
        return row_id, _values(bytes(payload[:size]))


def _values(payload: bytes) -> list[Any]:
    header_end, at = _varint(payload, 0)
    values: list[Any] = []
    start = header_end
    while at < header_end:
        code, at = _varint(payload, at)
        size = (code - 12) // 2 if code >= 12 else 8 if code == 7 else _INTEGER_BYTES.get(code, 0)
        data, start = payload[start : start + size], start + size
        if code >= 12:
            values.append(data.decode(errors="replace") if code % 2 else data)
        elif code == 7:
            values.append(struct.unpack(">d", data)[0])
        else:
            values.append(int.from_bytes(data, signed=True) if size else {8: 0, 9: 1}.get(code))
    if start != len(payload):
        raise ValueError("the values do not fill the record")
    return values


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A variable-length integer, and where the next thing starts. None of ours needs a ninth byte."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    raise ValueError("the integer is too long")


def _checksum(data: bytes, before: bytes) -> bytes:
    """The log's running checksum. SQLite computes it in the byte order of the machine that writes."""
    first, second = struct.unpack(">II", before)
    for one, other in struct.iter_unpack("=II", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return struct.pack(">II", first, second)
