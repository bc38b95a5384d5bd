"""A TCP proxy on loopback that a test can cut, stall, or limit to one connection."""

import asyncio
from contextlib import suppress


class Proxy:
    def __init__(self, target_port, *, max_connections=100):
        self.target_port = target_port
        self.stalled = False
        self.refused = 0
        self.sent = bytearray()
        """All that clients have sent."""
        self._max_connections = max_connections
        self._pairs = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()

    def cut(self):
        while self._pairs:
            for writer in self._pairs.pop():
                writer.transport.abort()

    async def _serve(self, reader, writer):
        if len(self._pairs) >= self._max_connections:
            self.refused += 1
            writer.transport.abort()
            return
        try:
            target_reader, target_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
        except OSError:
            writer.transport.abort()
            return
        pair = (writer, target_writer)
        self._pairs.add(pair)

        async def pump(source, sink, record):
            with suppress(OSError):
                while data := await source.read(65536):
                    if not self.stalled:
                        record.extend(data)
                        sink.write(data)
            self._pairs.discard(pair)
            for each in pair:
                each.close()

        await asyncio.gather(pump(reader, target_writer, self.sent), pump(target_reader, writer, bytearray()))
