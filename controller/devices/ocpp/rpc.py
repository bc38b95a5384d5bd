"""OCPP-J's remote procedure calls over one WebSocket, with limits on what a station may send.

Frames may hold tags, so no frame and no text of a station's error is ever logged or put in an exception.
"""

import asyncio
import heapq
import itertools
import json
import math
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

from websockets.asyncio.client import ClientConnection
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from controller.devices.ocpp import fields
from controller.devices.ocpp.dialect import Request
from controller.devices.ocpp.fields import Json
from controller.devices.timeouts import device_timeout

MAX_FRAME_BYTES = 2**20
"""A stop that carries a day of meter values fits. A larger frame closes the connection."""
FRAMES_PER_S, FRAME_BURST = 20, 100
BYTES_PER_S, BYTE_BURST = 2**17, 2**16
"""A station that sends more is read more slowly. That lets it replay a long queue, and loses nothing."""
_MAX_BACKLOG_BYTES = 2 * MAX_FRAME_BYTES
"""A station must wait for each answer, so only a flood leaves this much unread. It is then dropped."""
_SLICE_BYTES = 2048
"""Parsed in one turn of the event loop. Even as empty pings, this takes only a few milliseconds."""
_MOST_WAITING_CALLS = 8
"""OCPP allows one. Some stations send a few at once."""
_ESSENTIAL = "SetChargingProfile"
"""Control can do without any other call. Some stations never answer one that they do not know."""
_STEPS, _STEPS_IF_OPTIONAL = 20, 6
"""The timeout is waited in this many steps. A call that is not essential gets fewer, since limits wait."""
_CALL, _RESULT, _ERROR = 2, 3, 4


class CallError(Exception):
    """A call of ours got no result."""


class RefusedError(CallError):
    """The station answered with a CALLERROR, or is there and ignores this action."""

    def __init__(self, cause: str, code: str = "GenericError") -> None:
        super().__init__(cause)
        self.code = code


@dataclass(frozen=True, slots=True)
class IncomingCall:
    """A station's call."""

    id: str
    action: str
    payload: Json = field(repr=False)
    frame: str = field(repr=False)


class _Allowance:
    """A token bucket, in the event loop's time."""

    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s, self._burst_s, self._spent_until = per_s, burst / per_s, -math.inf

    def spend(self, amount: float, now: float) -> float:
        """Gives the seconds to wait before spending more."""
        self._spent_until = max(self._spent_until, now - self._burst_s) + amount / self._per_s
        return max(0.0, self._spent_until - now)


class StationSocket(ServerConnection):
    """A WebSocket that parses its input in small slices, at a limited rate, so that no cycle is held up."""

    is_limited = True
    """False on a stepped clock, where a day's frames come within minutes."""
    heard_at = -math.inf
    """When the last byte came, in the event loop's time. Anything counts as a sign of life."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._backlog, self._bytes = bytearray(), _Allowance(BYTES_PER_S, BYTE_BURST)
        self._next_slice: asyncio.TimerHandle | None = None
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self.heard_at = self.loop.time()
        self._backlog += data
        if len(self._backlog) > _MAX_BACKLOG_BYTES:
            self.transport.abort()
        elif self._next_slice is None:
            self._parse_slice()

    def eof_received(self) -> None:
        self._backlog.clear()
        super().eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._backlog.clear()
        super().connection_lost(exc)

    def _parse_slice(self) -> None:
        self._next_slice = None
        if data := bytes(self._backlog[:_SLICE_BYTES]):
            del self._backlog[:_SLICE_BYTES]
            super().data_received(data)
            wait_s = self._bytes.spend(len(data), self.loop.time()) if self.is_limited else 0.0
            if wait_s or self._backlog:
                self._next_slice = self.loop.call_later(wait_s, self._parse_slice)


class OfficeSocket(ClientConnection):
    """Our WebSocket to a back office, to which we are the station."""

    is_limited = True
    heard_at = -math.inf

    def data_received(self, data: bytes) -> None:
        self.heard_at = self.loop.time()
        super().data_received(data)


class Rpc:
    """One station's connection. One call of ours is outstanding at a time, and urgent ones go first."""

    def __init__(self, socket: StationSocket | OfficeSocket, timeout_s: float) -> None:
        self.socket = socket
        self.calls: asyncio.Queue[IncomingCall | None] = asyncio.Queue(_MOST_WAITING_CALLS)
        """The station's calls, in order. Their reader is ended with None."""
        self.usual_answer_s = 0.0
        """The longest of its recent times to answer."""
        self._timeout_s = timeout_s
        self._is_busy = self._is_closed = False
        self._turns: list[tuple[bool, int, asyncio.Future[None]]] = []
        self._order = itertools.count()
        self._awaited: tuple[str, asyncio.Future[list[object]]] | None = None
        self._asked_at, self._is_essential = math.inf, False
        self._ignored: dict[str, tuple[str, float]] = {}
        """By action, the id and time of a call that got no answer. The action is not tried again."""

    @property
    def unanswered_s(self) -> float:
        """For how long a profile has been unanswered, or another call with nothing at all heard since."""
        is_missed = self._is_essential or self.socket.heard_at < self._asked_at
        return max(0.0, self.socket.loop.time() - self._asked_at) if is_missed else 0.0

    async def read_frames(self) -> None:
        """Returns when the connection has ended."""
        allowance, socket = _Allowance(FRAMES_PER_S, FRAME_BURST), self.socket
        try:
            while True:
                frame = (await socket.recv(decode=False)).decode(errors="replace")
                if await self._take(frame):
                    await asyncio.sleep(allowance.spend(1, socket.loop.time()) if socket.is_limited else 0)
        except ConnectionClosed:
            pass
        finally:
            self.drop()

    def drop(self) -> None:
        """End the TCP connection with no closing handshake. Some stations never dial again after one."""
        self._is_closed = True
        self.socket.transport.abort()
        if self._awaited and not self._awaited[1].done():
            self._awaited[1].set_result([])

    async def answer(self, call_id: str, payload: Json) -> None:
        await self._send([_RESULT, call_id, payload])

    async def refuse(self, call_id: str, code: str, description: str) -> None:
        await self._send([_ERROR, call_id, code, description, {}])

    async def call(self, request: Request, *, even_if_ignored: bool = False) -> Json:
        if request.action in self._ignored and not even_if_ignored:
            raise RefusedError(f"{request.action} is not answered")
        async with self._turn(is_urgent=False):
            return await self._exchange(request)

    async def call_first(self, build: Callable[[], Request | None]) -> Json | None:
        """Goes before all ordinary calls. The request is built when its turn has come, so it is never old."""
        async with self._turn(is_urgent=True):
            request = build()
            return None if request is None else await self._exchange(request)

    @asynccontextmanager
    async def _turn(self, *, is_urgent: bool) -> AsyncIterator[None]:
        if self._is_busy:
            turn = self.socket.loop.create_future()
            heapq.heappush(self._turns, (not is_urgent, next(self._order), turn))
            try:
                await turn
            except asyncio.CancelledError:
                if not turn.cancelled():
                    self._pass_turn()
                raise
        self._is_busy = True
        try:
            yield
        finally:
            self._pass_turn()

    def _pass_turn(self) -> None:
        while self._turns:
            if not (turn := heapq.heappop(self._turns)[2]).done():
                turn.set_result(None)
                return
        self._is_busy = False

    async def _exchange(self, request: Request) -> Json:
        if self._is_closed:
            raise CallError("the connection has ended")
        loop, call_id = self.socket.loop, str(uuid.uuid4())
        answered: asyncio.Future[list[object]] = loop.create_future()
        self._awaited, self._asked_at = (call_id, answered), loop.time()
        self._is_essential = request.action == _ESSENTIAL
        try:
            async with device_timeout(self._timeout_s):
                await self._send([_CALL, call_id, request.action, request.payload])
                # A back office may be slow, and no limit waits for it.
                is_office = isinstance(self.socket, OfficeSocket)
                await (answered if is_office else self._wait_for(answered))
            if not answered.done():
                self._ignored[request.action] = call_id, self._asked_at
                raise RefusedError(f"{request.action} is not answered")
            self._note_answer(self._asked_at)
        except TimeoutError:
            if self.socket.heard_at < self._asked_at:
                self.drop()
            raise CallError(f"no answer to {request.action} within {self._timeout_s:g} s") from None
        finally:
            self._awaited, self._asked_at = None, math.inf
        if not (message := answered.result()):
            raise CallError("the connection has ended")
        if message[0] == _ERROR:
            code = fields.text(message[2]) or "GenericError"
            raise RefusedError(f"{request.action} was answered with an error", code)
        return fields.table(message[2])

    async def _wait_for(self, answered: asyncio.Future[list[object]]) -> None:
        """Gives up early on a call that is not essential, if the station shows that it is there."""
        step_s = self._timeout_s / _STEPS
        for step in itertools.count(1):
            await asyncio.wait([answered], timeout=step_s)
            is_there = self.socket.heard_at >= self._asked_at
            is_late = step >= _STEPS_IF_OPTIONAL + 2 * self.usual_answer_s / step_s
            if answered.done() or (is_there and is_late and not self._is_essential):
                return
            if step == 1 and not is_there:
                with suppress(ConnectionClosed):
                    await self.socket.ping()

    def _note_answer(self, asked_at: float) -> None:
        took_s = min(self.socket.loop.time() - asked_at, self._timeout_s)
        self.usual_answer_s = max(0.9 * self.usual_answer_s, took_s)

    async def _take(self, frame: str) -> bool:
        """False for the answer to our own call, which does not count against the station's rate."""
        try:
            message = json.loads(frame)
        except (ValueError, RecursionError):
            return True
        if not isinstance(message, list) or len(message) < 3:
            return True
        kind, call_id = message[0], message[1] if isinstance(message[1], str) else fields.text(message[1])
        if kind == _CALL and call_id and len(call_id) <= fields.LONGEST_TEXT:
            payload = fields.table(message[3] if len(message) > 3 else None)
            await self.calls.put(IncomingCall(call_id, fields.text(message[2]) or "", payload, frame))
        elif kind in (_RESULT, _ERROR) and self._awaited and self._awaited[0] == call_id:
            answered, self._awaited = self._awaited[1], None
            if not answered.done():
                answered.set_result(message)
            return False
        elif kind in (_RESULT, _ERROR):
            for action, (late_id, asked_at) in list(self._ignored.items()):
                if late_id == call_id:
                    del self._ignored[action]
                    self._note_answer(asked_at)
        # OCPP 2.1's CALLRESULTERROR and SEND need no answer.
        return True

    async def _send(self, message: list[object]) -> None:
        try:
            await self.socket.send(json.dumps(message, separators=(",", ":"), allow_nan=False))
        except ConnectionClosed:
            self.drop()
