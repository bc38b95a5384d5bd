"""One station's connection to the back office: the journal in order, and then the station's other news."""

import asyncio
import json
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass

import structlog

from controller.clock import Clock
from controller.devices.ocpp import fields
from controller.devices.ocpp.back_office.calls import OfficeCalls
from controller.devices.ocpp.back_office.dialling import dial, password_for
from controller.devices.ocpp.back_office.policy import without_passwords
from controller.devices.ocpp.back_office.verdicts import Verdicts, with_verdict
from controller.devices.ocpp.dialect import Request
from controller.devices.ocpp.events import Authorize, Version
from controller.devices.ocpp.fields import Json
from controller.devices.ocpp.rpc import CallError, IncomingCall, RefusedError, Rpc
from controller.devices.ocpp.station import Station
from controller.devices.ocpp.transactions import Answer, Journal, JournalEntry, NotStoredError, StationMessage

log = structlog.get_logger()

VERDICT_WAIT_S = 4.0
"""A driver is waiting, and the station's other messages too. After this we answer by ourselves."""
ANSWER_WAIT_S = 30.0
REDIAL_S = (1.0, 2.0, 5.0, 10.0, 30.0)
"""The waits after failures in a row. The last is repeated."""
RESEND_S = (1.0, 5.0, 30.0, 120.0, 300.0, 600.0, 1200.0, 1200.0)
"""The waits after the back office has failed on a start or stop: about an hour. Then the journal goes on."""
_PASSING_ERRORS = ("InternalError", "GenericError", "SecurityError")
"""Any other code says that the message itself is wrong, so it is not sent again."""
_MOST_NOTICES = 200
"""Held in memory while the back office is down. The oldest give way, but never the boot or a status."""
_ASKED = ("DataTransfer", "Get15118EVCertificate", "GetCertificateStatus")
"""Calls of a station that only the back office can answer."""
_NOT_MIRRORED = (*_ASKED, "SignCertificate", "NotifyEVChargingNeeds", "NotifyEVChargingSchedule")
_BOOT = "BootNotification"


@dataclass(frozen=True, slots=True)
class Office:
    """What all stations' uplinks share."""

    url: str
    journal: Journal
    clock: Clock
    verdicts: Verdicts


class Uplink:
    """The station's `Proxy`. It is connected while the station is, and while its journal has entries."""

    def __init__(self, station: Station, office: Office) -> None:
        self.station, self.calls = station, OfficeCalls(station, office.journal, office.clock)
        self.failure: str | None = None
        """Why the back office does not get this station's messages."""
        self.has_refusal = False
        """The back office has refused a message since this was last reset."""
        self.sending = asyncio.Lock()
        """Held from sending a journal entry until its result is stored."""
        self._office, self._journal = office, office.journal
        self._rpc: Rpc | None = None
        self._news = asyncio.Event()
        self._states: dict[Hashable, Request] = {}
        """The boot, and the latest status of each connector, that the back office has not had."""
        self._notices: dict[Hashable, Request] = {}
        self._version: Version | None = None
        self._results: dict[int, Json] = {}
        """By journal entry, the latest few results."""
        self._answered = asyncio.Event()
        self._failures = 0
        self._has_asked_for_boot = False

    def wake(self) -> None:
        self._news.set()

    def collect(self) -> None:
        self.calls.apply_caps()
        commander = self.station.commander
        if (version := commander.dialect.version if commander else None) != self._version:
            self._version = version
            self.wake()

    async def relay(self, call: IncomingCall) -> Json | None:
        return await self._ask(call) if call.action in _ASKED else None

    def mirror(self, call: IncomingCall) -> None:
        get, request = call.payload.get, Request(call.action, without_passwords(call.payload))
        if call.action == _BOOT:
            self._states = {_BOOT: request}
        elif call.action == "StatusNotification":
            place = fields.integer(get("evseId"), 0, 99), fields.integer(get("connectorId"), 0, 99)
            self._states[place] = request
        elif call.action not in _NOT_MIRRORED:
            self._notices["Heartbeat" if call.action == "Heartbeat" else object()] = request
            if len(self._notices) > _MOST_NOTICES:
                del self._notices[next(iter(self._notices))]
        self.wake()

    async def decide(self, call: IncomingCall, message: StationMessage, own: Answer) -> Answer:
        event, verdicts = message.event, self._office.verdicts
        if event.tag is None or (own.is_listed and own.status != "Accepted"):
            return own
        if isinstance(event, Authorize):
            result = await self._ask(call)
        elif event.kind == "ended":
            return own
        else:
            result = await self._result_of(own.entry_id)
        if (answer := with_verdict(own, result)) is None:
            return verdicts.in_its_place(event.tag, own)
        verdicts.note(event.tag, answer.status)
        return answer

    async def run(self) -> None:
        """For ever. No failure in here reaches the station or the cycle."""
        is_restored = False
        while True:
            try:
                if not is_restored:
                    await self.calls.restore()
                    is_restored = True
                await self._connect_when_needed()
                continue
            except CallError as error:
                self.failure = str(error)
            except NotStoredError:
                self.failure = "our database does not answer"
            except Exception as error:
                # Only the type is logged, since the text of an error may quote a tag.
                log.error("the proxy failed", station=self.station.id, error=type(error).__name__)
                self.failure = "a fault in Wattyard; see the log"
            self._failures += 1
            await asyncio.sleep(REDIAL_S[min(self._failures, len(REDIAL_S)) - 1])

    async def _ask(self, call: IncomingCall) -> Json | None:
        """None unless the back office answers in time."""
        with suppress(CallError, TimeoutError, ValueError):
            async with asyncio.timeout(VERDICT_WAIT_S):
                while not (self._rpc or self.failure):
                    await self._next_answer()
                if self._rpc:
                    return await self._rpc.call_first(lambda: Request(call.action, call.payload))
        return None

    async def _result_of(self, entry_id: int | None) -> Json | None:
        if entry_id is None:
            return None
        with suppress(TimeoutError):
            async with asyncio.timeout(VERDICT_WAIT_S):
                while entry_id not in self._results and not self.failure:
                    await self._next_answer()
        return self._results.get(entry_id)

    async def _next_answer(self) -> None:
        self._answered.clear()
        await self._answered.wait()

    def _wanted_version(self, entry: JournalEntry | None) -> Version | None:
        commander = self.station.commander
        return entry.version if entry else commander.dialect.version if commander else None

    async def _connect_when_needed(self) -> None:
        self._news.clear()
        if (version := self._wanted_version(await self._journal.next_entry(self.station.id))) is None:
            self.failure = None
            await self._news.wait()
            return
        try:
            socket = await dial(self._office.url, self.station.id, version, password_for(self.station.id))
            rpc = Rpc(socket, ANSWER_WAIT_S)
            reading, answering = (
                asyncio.create_task(rpc.read_frames()),
                asyncio.create_task(self._answer(rpc)),
            )
            reading.add_done_callback(lambda _: self.wake())
            try:
                await self._send_all(rpc, version, reading)
            finally:
                self._rpc = None
                rpc.drop()
                reading.cancel()
                answering.cancel()
        finally:
            self._answered.set()

    async def _send_all(self, rpc: Rpc, version: Version, reading: asyncio.Task[None]) -> None:
        """Returns when this connection is no longer needed."""
        while not reading.done():
            self._news.clear()
            entry = await self._journal.next_entry(self.station.id)
            if self._wanted_version(entry) != version:
                return
            if _BOOT in self._states and self._wanted_version(None) in (version, None):
                await self._boot(rpc)
                continue
            if self._rpc is None:
                if not await self._is_known(rpc):
                    continue
                self._rpc, self.failure = rpc, None
                self._answered.set()
            if entry:
                await self._deliver(rpc, entry)
            elif waiting := self._states or self._notices:
                key, request = next(iter(waiting.items()))
                # A notice gets one try, so that one which is never answered does not hold up the others.
                self._notices.pop(key, None)
                with suppress(RefusedError, ValueError):
                    await rpc.call(request)
                if waiting.get(key) is request:
                    del waiting[key]
            else:
                self._failures = 0
                await self._news.wait()
        raise CallError("the connection has ended")

    async def _is_known(self, rpc: Rpc) -> bool:
        """A back office may accept the WebSocket and only then turn the station away, or insist on a boot.

        After our restart we have no boot to send, so the station is asked for one, once.
        """
        try:
            await rpc.call(Request("Heartbeat", {}))
        except RefusedError:
            commander = self.station.commander
            if commander and not (self.station.boot or self._has_asked_for_boot):
                self._has_asked_for_boot = True
                if await commander.ask(Request("TriggerMessage", {"requestedMessage": _BOOT})):
                    with suppress(TimeoutError):
                        async with asyncio.timeout(VERDICT_WAIT_S):
                            while _BOOT not in self._states:
                                self._news.clear()
                                await self._news.wait()
            return _BOOT not in self._states or commander is None
        return True

    async def _boot(self, rpc: Rpc) -> None:
        """Until the back office accepts it, nothing else may be sent. Its calls are still answered."""
        request, self._rpc = self._states[_BOOT], None
        try:
            result = await rpc.call(request)
        except (RefusedError, ValueError):
            result = {}
        if result.get("status") in ("Pending", "Rejected"):
            self.failure = f"it answers the station's boot with {result['status']}; is it registered there?"
            self._answered.set()
            await asyncio.sleep(fields.integer(result.get("interval"), 1, 600) or REDIAL_S[-1])
        elif self._states.get(_BOOT) is request:
            del self._states[_BOOT]

    async def _deliver(self, rpc: Rpc, entry: JournalEntry) -> None:
        request = _request_of(entry)
        for wait_s in (*RESEND_S[: None if entry.is_kept else 1], None):
            async with self.sending:
                result = None
                try:
                    result = await rpc.call(request) if request else None
                except RefusedError as error:
                    wait_s = wait_s if error.code in _PASSING_ERRORS else None
                except ValueError:
                    wait_s = None
                if result is not None or wait_s is None or request is None:
                    await self._finish(entry, result)
                    return
            self.failure = "it fails on a transaction message, which will be sent again"
            self._answered.set()
            await asyncio.sleep(wait_s)

    async def _finish(self, entry: JournalEntry, result: Json | None) -> None:
        """Nothing more is sent until this is stored, or a restart would send a part of the journal twice."""
        self._results = dict([*self._results.items(), (entry.id, result or {})][-8:])
        self.failure = None
        self._answered.set()
        self._stop_if_refused(entry, result)
        ref = fields.integer((result or {}).get("transactionId")) if entry.version == "1.6" else None
        while True:
            with suppress(NotStoredError):
                await self._journal.finish_entry(
                    entry.id, is_delivered=result is not None, back_office_ref=ref
                )
                break
            await asyncio.sleep(REDIAL_S[0])
        self.has_refusal |= result is None

    def _stop_if_refused(self, entry: JournalEntry, result: Json | None) -> None:
        """A car that we let charge while the back office was down gets no more once that refuses its tag."""
        verdict = with_verdict(Answer(), result)
        if verdict is None or verdict.status in ("Accepted", "ConcurrentTx"):
            return
        for client in self.station.clients:
            stay = client.connector.stay
            if entry.station_ref and stay.transaction_id == entry.station_ref:
                stay.is_refused = True
                self._office.verdicts.note(stay.tag or "", verdict.status)

    async def _answer(self, rpc: Rpc) -> None:
        while call := await rpc.calls.get():
            try:
                await rpc.answer(call.id, await self.calls.answer(call))
            except RefusedError as error:
                await rpc.refuse(call.id, error.code, str(error))
            except CallError as error:
                await rpc.refuse(call.id, "GenericError", str(error))
            except Exception as error:
                log.error("a back office's call failed", station=self.station.id, error=type(error).__name__)
                await rpc.refuse(call.id, "InternalError", "The call could not be processed")


def _request_of(entry: JournalEntry) -> Request | None:
    """The station's message, with the back office's id for the transaction. None if it is damaged."""
    try:
        _, _, action, payload, *_ = json.loads(entry.frame)
    except (ValueError, TypeError, RecursionError):
        return None
    payload = dict(fields.table(payload))
    if entry.version == "1.6" and action != "StartTransaction":
        # OCPP's errata give -1 to a transaction whose start the back office has not answered.
        payload["transactionId"] = -1 if entry.back_office_ref is None else entry.back_office_ref
    return Request(str(action), payload)
