"""Limits on connections, so that clients who hold them open lock nobody out."""

import asyncio
from collections import Counter
from typing import ClassVar

from uvicorn.protocols.http.h11_impl import H11Protocol

MOST_CONNECTIONS = 256
REQUEST_S = 15.0
"""From a connection's start, or its last answer, until the next answer must have begun."""
DOWNLOAD_S = 300.0


class Connection(H11Protocol):
    _open: ClassVar[dict["Connection", asyncio.TimerHandle]] = {}
    """With their deadlines; the one that has waited longest is first."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if len(self._open) >= MOST_CONNECTIONS:
            [(greediest, _)] = Counter(each._host for each in self._open).most_common(1)
            next(each for each in self._open if each._host == greediest)._drop()
        self._allow(REQUEST_S)

    def on_response_complete(self) -> None:
        if self in self._open:
            self._allow(REQUEST_S)
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget()
        super().connection_lost(exc)

    @property
    def _host(self) -> str | None:
        return self.client[0] if self.client else None

    def _allow(self, seconds: float, *, is_last: bool = False) -> None:
        self._forget()
        self._open[self] = self.loop.call_later(seconds, self._drop if is_last else self._expire)

    def _expire(self) -> None:
        is_answering = self.cycle and self.cycle.response_started and not self.cycle.response_complete
        if is_answering:
            self._allow(DOWNLOAD_S, is_last=True)
        else:
            self._drop()

    def _drop(self) -> None:
        self._forget()
        self.transport.abort()

    def _forget(self) -> None:
        if deadline := self._open.pop(self, None):
            deadline.cancel()
