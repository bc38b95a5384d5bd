"""A pseudo-terminal that stands in for a serial port, at the path that the site file names."""

import asyncio
import os
import tty
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from controller.inputs.errors import InputError
from simulators.servers.listener import Listener

_READ_BYTES = 1024


class Terminal(Listener):
    """Serves a serial line. While it is open, `path` is a link to the pseudo-terminal."""

    def __init__(self, path: str, serve: Callable[[], asyncio.Protocol]) -> None:
        super().__init__(path, 0, serve)
        self._link = Path(path)
        self._ends: tuple[int, int] | None = None
        self._protocol: asyncio.Protocol | None = None

    async def open(self) -> None:
        if self._ends is None:
            self._ends = ours, _ = self._make()
            protocol = self._protocol = self._serve()
            protocol.connection_made(_Writer(ours))
            asyncio.get_running_loop().add_reader(ours, self._read, ours, protocol)

    def close(self) -> None:
        if self._ends and self._protocol:
            self._protocol.connection_lost(None)
            asyncio.get_running_loop().remove_reader(self._ends[0])
            self._link.unlink(missing_ok=True)
            for end in self._ends:
                os.close(end)
            self._ends = None

    def _make(self) -> tuple[int, int]:
        """The client's end stays open here too, so that clients can come and go."""
        if self._link.is_relative_to("/dev"):
            raise InputError(self._link, "may be a real port; to simulate it, name a path such as /tmp/rs485")
        if self._link.is_symlink() and not self._link.exists():
            # A simulator that was killed has left its link behind.
            with suppress(OSError):
                if self._link.readlink().is_relative_to("/dev/pts"):
                    self._link.unlink()
        ours, theirs = os.openpty()
        try:
            self._link.symlink_to(os.ttyname(theirs))
        except OSError as error:
            os.close(ours)
            os.close(theirs)
            raise InputError(self._link, f"cannot make a serial port here: {error.strerror}") from None
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        return ours, theirs

    def _read(self, end: int, protocol: asyncio.Protocol) -> None:
        with suppress(BlockingIOError):
            data = os.read(end, _READ_BYTES)
            if not self.is_silent:
                protocol.data_received(data)


class _Writer(asyncio.Transport):
    """Writes to the terminal. As on a real line, bytes that nobody takes are lost."""

    def __init__(self, end: int) -> None:
        super().__init__()
        self._end = end

    def write(self, data: bytes | bytearray | memoryview) -> None:
        with suppress(OSError):
            os.write(self._end, data)
