"""Limits on HTTP connections, so that clients who hold them open cannot lock others out.

uvicorn has no setting for either limit, but it takes any asyncio protocol as `http`. `HttpConnection` stands
between the socket and uvicorn's own protocol, and uses only asyncio's interfaces to both.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, cast

from uvicorn.protocols.http.h11_impl import H11Protocol

MOST_CONNECTIONS = 256  # Well below the usual limit of 1,024 open files.
REQUEST_S = 15.0
"""A connection is closed if we send nothing on it for this long."""
DOWNLOAD_S = 300.0
"""The extra time for a client that is still downloading a response."""


class HttpConnection(asyncio.Protocol):
    """One client's connection, which is closed when it is idle for too long or there are too many."""

    _open: ClassVar[dict["HttpConnection", asyncio.TimerHandle]] = {}
    """With their deadlines; the one that has waited longest is first."""

    def __init__(self, **uvicorn_arguments: Any) -> None:
        self._http: asyncio.Protocol = H11Protocol(**uvicorn_arguments)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._host = (transport.get_extra_info("peername") or [None])[0]
        self._http.connection_made(cast(asyncio.Transport, _WatchedTransport(self._transport, self._wrote)))
        if len(self._open) >= MOST_CONNECTIONS:
            [(busiest, _)] = Counter(each._host for each in self._open).most_common(1)
            next(each for each in self._open if each._host == busiest)._drop()
        self._allow(REQUEST_S, self._expire)

    def data_received(self, data: bytes) -> None:
        self._http.data_received(data)

    def eof_received(self) -> bool | None:
        return self._http.eof_received()

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget()
        self._http.connection_lost(exc)

    def _wrote(self) -> None:
        if self in self._open:
            self._allow(REQUEST_S, self._expire)

    def _allow(self, seconds: float, then: Callable[[], None]) -> None:
        self._forget()
        self._open[self] = asyncio.get_running_loop().call_later(seconds, then)

    def _expire(self) -> None:
        if self._transport.get_write_buffer_size():
            self._allow(DOWNLOAD_S, self._drop)
        else:
            self._drop()

    def _drop(self) -> None:
        self._forget()
        self._transport.abort()

    def _forget(self) -> None:
        if deadline := self._open.pop(self, None):
            deadline.cancel()


class _WatchedTransport:
    """A transport that calls `on_write` whenever something is sent."""

    def __init__(self, transport: asyncio.Transport, on_write: Callable[[], None]) -> None:
        self._transport, self._on_write = transport, on_write

    def write(self, data: bytes) -> None:
        self._on_write()
        self._transport.write(data)

    def writelines(self, parts: Iterable[bytes]) -> None:
        self.write(b"".join(parts))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)
