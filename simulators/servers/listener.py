"""A TCP port that can go off line or fall silent."""

import asyncio
from collections.abc import Callable

from controller.devices.sockets import cause_of
from controller.inputs.errors import InputError


class Listener:
    """Accepts connections for a simulated server, and drops their data while it is silent."""

    def __init__(self, host: str, port: int, serve: Callable[[], asyncio.Protocol]) -> None:
        self.is_silent = False
        self.connections: set[asyncio.Transport] = set()
        self._host = host
        self._port = port
        self._serve = serve
        self._server: asyncio.Server | None = None

    async def open(self) -> None:
        if self._server is None:
            try:
                self._server = await asyncio.get_running_loop().create_server(
                    lambda: _Gate(self, self._serve()), self._host, self._port
                )
            except OSError as error:
                raise InputError(f"{self._host}:{self._port}", f"cannot listen: {cause_of(error)}") from None

    def close(self) -> None:
        if self._server:
            self._server.close()
            self._server = None
        self.hang_up()

    def hang_up(self) -> None:
        for transport in list(self.connections):
            transport.abort()


class _Gate(asyncio.Protocol):
    def __init__(self, listener: Listener, inner: asyncio.Protocol) -> None:
        self._listener = listener
        self._inner = inner
        self._transport: asyncio.Transport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self._listener.connections.add(transport)
        self._inner.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        if not self._listener.is_silent:
            self._inner.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._listener.connections.discard(self._transport)
        self._inner.connection_lost(exc)
