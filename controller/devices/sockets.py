"""Abort TCP connections, and describe socket errors."""

import asyncio
import os
import socket
import struct
from contextlib import suppress


def reset(transport: asyncio.BaseTransport | None) -> None:
    """Close at once and discard what is unsent. After a plain close the kernel would keep trying to
    deliver it, and a setpoint could arrive minutes late."""
    if isinstance(transport, asyncio.WriteTransport):
        with suppress(OSError):
            linger = struct.pack("ii", 1, 0)
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        transport.abort()


def cause_of(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, socket.gaierror):
        return "its name is not known"
    return os.strerror(error.errno).lower() if error.errno else "the connection was lost"
