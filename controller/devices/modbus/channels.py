"""The three ways to carry Modbus requests: Modbus TCP, RTU frames over TCP, and RTU on a serial port."""

import asyncio
import math
from typing import Protocol

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU

from controller.devices.modbus.serial_port import SerialPort
from controller.devices.sockets import reset
from controller.site.connection import Address

_ERROR_FLAG = 0x80  # Set in the function code of an exception.
_LAST_BIT_FUNCTION, _LAST_READ_FUNCTION = 2, 4  # Functions 1 and 2 read bits, and 3 and 4 registers.
# The lengths of RTU answers, with their unit id and checksum.
_EXCEPTION_BYTES, _EMPTY_READ_BYTES, _WRITE_ANSWER_BYTES = 5, 5, 8
_MOST_BUFFERED_BYTES = 1024  # Four of the longest frames. A noisy line must not fill the memory.
_FRAME_GAP_CHARACTERS, _LEAST_FRAME_GAP_S = 3.5, 0.00175
"""The silence between two frames on a serial line, by the Modbus specification."""


class DamagedFrameError(Exception):
    """An RTU answer arrived with a wrong checksum."""


class Channel(Protocol):
    """An open connection or serial port. `ModbusConnection` does all timeouts and reconnecting."""

    @property
    def is_open(self) -> bool: ...

    def wait_s(self, unit: int, timeout_s: float) -> float:
        """How long to wait before the next request to this unit id."""

    def transfer_s(self, request: ModbusPDU) -> float:
        """How long the request and its answer take on the wire, where that is known."""

    async def exchange(self, request: ModbusPDU) -> ModbusPDU:
        """Send one request, and wait for its answer without a timeout."""

    def close(self, *, discard: bool = False) -> None:
        """With `discard`, what has not yet been sent is dropped, so that it cannot arrive late."""


async def open_channel(address: Address, unanswered_at: dict[int, float]) -> Channel:
    """An RTU channel notes in `unanswered_at` when each unit id last failed to answer. Raises OSError."""
    loop = asyncio.get_running_loop()
    if address.line:
        channel = _RtuChannel(unanswered_at, address.line.character_s)
        channel.connection_made(SerialPort(address.line, channel))
        return channel
    if address.is_rtu:
        gateway = _RtuChannel(unanswered_at)
        await loop.create_connection(lambda: gateway, address.host, address.port)
        return gateway
    tcp = _TcpChannel(address)
    await loop.create_connection(lambda: tcp.client.ctx, address.host, address.port)
    return tcp


class _TcpChannel:
    """Modbus TCP, through pymodbus's client. Its own retries would stall a cycle or give up."""

    def __init__(self, address: Address) -> None:
        self.client = AsyncModbusTcpClient(
            address.host,
            port=address.port,
            timeout=3600,
            retries=0,
            reconnect_delay=0,
            trace_connect=self._on_connection_change,
        )

    @property
    def is_open(self) -> bool:
        return self.client.connected

    def wait_s(self, unit: int, timeout_s: float) -> float:
        return 0.0

    def transfer_s(self, request: ModbusPDU) -> float:
        return 0.0

    async def exchange(self, request: ModbusPDU) -> ModbusPDU:
        answer: ModbusPDU = await self.client.execute(no_response_expected=False, request=request)
        return answer

    def close(self, *, discard: bool = False) -> None:
        if discard:
            reset(self.client.ctx.transport)
        self.client.close()

    def _on_connection_change(self, is_up: bool) -> None:
        """Fail the open request at once. pymodbus would wait for its timeout on a closed connection."""
        answer = self.client.ctx.response_future
        if not is_up and not answer.done():
            answer.set_exception(ConnectionError())
            answer.exception()


class _RtuChannel(asyncio.Protocol):
    """Modbus RTU on any stream of bytes.

    An RTU answer does not say which request it belongs to, so a late one could be taken for the values of
    other registers. Therefore only a frame with the expected unit id, function and length is accepted, and
    a unit that has left a request unanswered is not asked again for one more timeout.

    pymodbus encodes and decodes. Its RTU client is not used: after a cancelled request it does not send the
    next one, and it takes a wrong checksum for silence.
    """

    def __init__(self, unanswered_at: dict[int, float], character_s: float = 0.0) -> None:
        self._character_s = character_s
        self._framer = FramerRTU(DecodePDU(is_server=False))
        self._transport: asyncio.WriteTransport | None = None
        self._received = b""
        self._received_at = -math.inf
        self._news = asyncio.Event()
        self._unanswered_at = unanswered_at

    @property
    def is_open(self) -> bool:
        return self._transport is not None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.WriteTransport)
        self._transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._news.set()

    def data_received(self, data: bytes) -> None:
        self._received = (self._received + data)[-_MOST_BUFFERED_BYTES:]
        self._received_at = asyncio.get_running_loop().time()
        self._news.set()

    def wait_s(self, unit: int, timeout_s: float) -> float:
        gap_s = self._character_s and max(_FRAME_GAP_CHARACTERS * self._character_s, _LEAST_FRAME_GAP_S)
        free_at = max(self._received_at + gap_s, self._unanswered_at.get(unit, -math.inf) + timeout_s)
        return free_at - asyncio.get_running_loop().time()

    def transfer_s(self, request: ModbusPDU) -> float:
        return self._character_s * (len(self._framer.buildFrame(request)) + _answer_bytes(request))

    async def exchange(self, request: ModbusPDU) -> ModbusPDU:
        self._received = b""
        if self._transport:
            self._transport.write(self._framer.buildFrame(request))
        try:
            while (answer := self._answer_to(request)) is None:
                if not self._transport:
                    raise ConnectionError
                self._news.clear()
                await self._news.wait()
        except asyncio.CancelledError:
            self._unanswered_at[request.dev_id] = asyncio.get_running_loop().time()
            raise
        return answer

    def close(self, *, discard: bool = False) -> None:
        transport, self._transport = self._transport, None
        if transport:
            if discard and not isinstance(transport, SerialPort):
                reset(transport)
            transport.close()

    def _answer_to(self, request: ModbusPDU) -> ModbusPDU | None:
        """Find the answer among noise and other units' late frames. None if it is not complete yet."""
        unit, function, size = request.dev_id, request.function_code, _answer_bytes(request)
        # An answer to a read goes on with its number of data bytes, and one to a write with the address.
        is_read = function <= _LAST_READ_FUNCTION
        more = bytes([size - _EMPTY_READ_BYTES]) if is_read else request.address.to_bytes(2)
        shapes = (
            (bytes([unit, function]) + more, size),
            (bytes([unit, function | _ERROR_FLAG]), _EXCEPTION_BYTES),
        )
        is_damaged = False
        for start in range(len(self._received)):
            for head, length in shapes:
                if self._received.startswith(head, start):
                    frame = self._received[start : start + length]
                    if len(frame) < length:
                        return None
                    if FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                        return self._framer.decoder.decode(frame[1:-2])
                    is_damaged = True
        if is_damaged:
            raise DamagedFrameError
        return None


def _answer_bytes(request: ModbusPDU) -> int:
    """The length of the frame that answers this request, if it is not an exception."""
    if request.function_code > _LAST_READ_FUNCTION:
        return _WRITE_ANSWER_BYTES
    is_bits = request.function_code <= _LAST_BIT_FUNCTION
    return _EMPTY_READ_BYTES + (math.ceil(request.count / 8) if is_bits else 2 * request.count)
