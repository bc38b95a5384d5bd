"""All the devices on one OPC UA server: read by subscription, written in batches."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from asyncua import ua
from asyncua.client.ua_client import UaClientState
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError

from controller.clock import Clock
from controller.devices.client import DeviceClient, SetpointWrite
from controller.devices.commands import Commands, WriteResult, Writes
from controller.devices.field import STALE_AFTER_S, Trouble
from controller.devices.opcua.certificates import Keyring
from controller.devices.opcua.nodes import is_good, raw_of, variant_of
from controller.devices.opcua.session import (
    CLOSE_TIMEOUT_S,
    Login,
    SessionError,
    SessionOpener,
    UnsupervisedClient,
    explain,
)
from controller.devices.opcua.subscription import Subscription, chunks
from controller.devices.timeouts import device_timeout, end
from controller.inputs.errors import InputError
from controller.site.secrets import read_secret

FIRST_RETRY_S = 0.1  # The wait before reconnecting doubles from this up to `LONGEST_RETRY_S`.
LONGEST_RETRY_S = 3
WATCH_S = 0.1  # How often a session's health is checked.
RENEW_AT = 0.7
"""The part of its lifetime after which a secure channel gets new keys."""
SESSION_IDLE_S = 15
"""How long the server keeps the session of a controller that was killed."""
LOCKSTEP_IDLE_S = 3600  # A simulation on a stepped clock may pause for long between requests.
LOCKSTEP_RETRY_WAIT_S = 0.2
_BATCH_SIZES = (10_000, 32, 4, 1)
"""Devices per write request, by the number of timeouts in a row. This isolates a device that hangs."""
_OVERLOADED = Trouble(
    "overloaded",
    "its server cannot sample as often as asked, so values may be old; raise sampling_interval_s",
)


class OpcUaLink:
    """The `Link` to one OPC UA server. It reconnects by itself."""

    def __init__(
        self, clients: Sequence[DeviceClient], clock: Clock, state_dir: Path, *, lockstep: bool
    ) -> None:
        self.clients = clients
        device = clients[0].device
        user, secret = device.connection.user, device.connection.password_secret
        self._timeout_s = max(client.device.timeout_s for client in clients)
        self._sessions = SessionOpener(
            device.address,
            Keyring(state_dir) if device.is_encrypted else None,
            Login(user, read_secret(secret)) if user and secret else None,
            self._timeout_s,
            LOCKSTEP_IDLE_S if lockstep else SESSION_IDLE_S,
        )
        self._clock = clock
        self._lockstep = lockstep
        self._live: tuple[UnsupervisedClient, Subscription] | None = None
        self._cause: str | None = None
        self._running: asyncio.Task[None] | None = None
        self._tried = asyncio.Event()
        self._retry_now = asyncio.Event()
        self._hangs = dict.fromkeys((client.device.id for client in clients), 0)
        for client in clients:
            for control in client.device.profile.control:
                client.use(control)

    def start(self) -> asyncio.Future[None]:
        self._running = asyncio.create_task(self._run())
        return asyncio.ensure_future(self._next_try())

    def poll(self) -> asyncio.Future[None] | None:
        return asyncio.ensure_future(self._catch_up()) if self._lockstep else None

    def collect(self) -> None:
        subscription = self._live[1] if self._live else None
        cause = self._failure(*self._live) if self._live else self._cause
        if subscription and not cause:
            stale_after_s = max(STALE_AFTER_S, 2 * subscription.keep_alive_s)
            heard_at = subscription.heard_at
            if self._clock.monotonic() - heard_at <= stale_after_s:
                self._update(subscription, heard_at, stale_after_s)
                return
            cause = "the server has fallen silent"
        for client in self.clients if cause else ():
            client.lose(cause or "")

    def batches(self, orders: list[SetpointWrite[Commands]]) -> list[list[SetpointWrite[Commands]]]:
        groups: dict[tuple[int, bool], list[SetpointWrite[Commands]]] = {}
        for order in orders:
            size = _BATCH_SIZES[min(self._hangs[order.client.device.id], len(_BATCH_SIZES) - 1)]
            groups.setdefault((size, order.client.reading is None), []).append(order)
        return [list(chunk) for (size, _), group in groups.items() for chunk in chunks(group, size)]

    async def write(self, orders: list[SetpointWrite[Commands]]) -> None:
        live = self._live
        sending = []
        for order in orders:
            if live is None or not live[1].mirrors[order.client.device.id].step_nodes:
                order.is_taken = True
                order.commands.fail("the device cannot be reached")
            elif (writes := order.take()) is not None:
                sending.append((order, writes))
        if live is None or not sending:
            return
        try:
            async with device_timeout(self._timeout_s):
                outcomes = await _send(*live, sending)
        except Exception as error:
            for order, _ in sending:
                self._hangs[order.client.device.id] += isinstance(error, TimeoutError)
                order.commands.fail(explain(error))
            return
        for (order, _), outcome in zip(sending, outcomes, strict=True):
            self._hangs[order.client.device.id] = 0
            order.commands.finish(order.power_kw, outcome)

    async def close(self) -> None:
        await end(self._running, 1.5 * CLOSE_TIMEOUT_S)
        self._tried.set()

    def _update(self, subscription: Subscription, heard_at: float, stale_after_s: float) -> None:
        for client in self.clients:
            mirror = subscription.mirrors[client.device.id]
            if mirror.errors:
                client.lose(next(iter(mirror.errors.values())))
            elif mirror.has_changed or client.reading is None:
                client.observe(mirror.values, mirror.echoes, heard_at)
            mirror.has_changed = False
            client.read_at, client.stale_after_s = heard_at, stale_after_s
            client.delay_s = subscription.delay_s(mirror)
            client.warning = _OVERLOADED if mirror.overloaded else None

    async def _next_try(self) -> None:
        await self._tried.wait()

    async def _catch_up(self) -> None:
        if self._live is None:
            # Simulated time passes much faster than the pause between tries.
            self._tried.clear()
            self._retry_now.set()
            waiting = asyncio.ensure_future(self._next_try())
            await asyncio.wait([waiting], timeout=LOCKSTEP_RETRY_WAIT_S)
            waiting.cancel()
        if live := self._live:
            try:
                await live[1].catch_up()
            except Exception as error:
                self._live, self._cause = None, explain(error)

    async def _run(self) -> None:
        retry_s = FIRST_RETRY_S
        loop = asyncio.get_running_loop()
        while True:
            began = loop.time()
            self._retry_now.clear()
            try:
                await self._serve()
            except (SessionError, InputError) as error:
                self._cause = str(error)
            except Exception as error:  # The library raises many kinds, AssertionError among them.
                self._cause = f"cannot subscribe: {explain(error)}"
            self._tried.set()
            retry_s = (
                FIRST_RETRY_S if loop.time() - began > LONGEST_RETRY_S else min(2 * retry_s, LONGEST_RETRY_S)
            )
            waiting = asyncio.ensure_future(self._retry_now.wait())
            try:
                await asyncio.wait([waiting], timeout=retry_s)
            finally:
                waiting.cancel()

    async def _serve(self) -> None:
        """One session, from its opening until it fails."""
        channel = await self._sessions.open()
        try:
            devices = [client.device for client in self.clients]
            subscription = Subscription(channel, devices, self._clock, self._timeout_s)
            await subscription.open(lockstep=self._lockstep)
            for client in self.clients:
                if client.commands:
                    client.commands.forget()
            self._live, self._cause = (channel, subscription), None
            self._hangs = dict.fromkeys(self._hangs, 0)
            self._tried.set()
            self._cause = await self._watch(channel, subscription)
        finally:
            self._live = None
            await self._sessions.close(channel)

    async def _watch(self, channel: UnsupervisedClient, subscription: Subscription) -> str:
        """Renew the channel in time, until something is wrong. Gives the cause."""
        loop = asyncio.get_running_loop()
        renewed_at = loop.time()
        heard = {id_: (count, 0.0) for id_, count in subscription.messages.items()}
        while not (cause := self._failure(channel, subscription)):
            await asyncio.sleep(WATCH_S)
            if self._live is None:
                return self._cause or "no answer"
            # Count iterations, not time, so that a stall in this process is not blamed on the server.
            for id_, (count, silent_s) in heard.items():
                now = subscription.messages[id_]
                heard[id_] = (now, silent_s + WATCH_S if now == count and not subscription.is_stepped else 0)
                if silent_s > 2 * subscription.keep_alive_s + self._timeout_s:
                    return "the server has fallen silent"
            try:
                if loop.time() - renewed_at > RENEW_AT * channel.secure_channel_timeout / 1000:
                    renewed_at = loop.time()
                    async with device_timeout(2 * self._timeout_s):
                        await channel.renew()
                await subscription.look_for_missing()
            except Exception as error:
                return f"the session failed: {explain(error)}"
        return cause

    @staticmethod
    def _failure(channel: UnsupervisedClient, subscription: Subscription) -> str | None:
        return subscription.broken if channel.state is UaClientState.CONNECTED else "the connection was lost"


async def _send(
    channel: UnsupervisedClient,
    subscription: Subscription,
    sending: list[tuple[SetpointWrite[Commands], Writes]],
) -> list[WriteResult]:
    """A server may carry out a request's items in any order, so each device's steps go one request apart.

    Only the steps that arm the failsafe go together.
    """
    outcomes = [WriteResult({}, {}) for _ in sending]
    rounds: dict[int, list[tuple[int, int, float, ua.WriteValue]]] = {}
    for n, (order, writes) in enumerate(sending):
        control = order.commands.control
        steps, nodes = control.steps, subscription.mirrors[order.client.device.id].step_nodes
        for index, value in writes.items():
            # The value alone: many PLCs refuse a write that carries a status or a timestamp.
            data = ua.DataValue(variant_of(steps[index], steps[index].raw(value) or 0), StatusCode=None)
            shown = steps[index].meaning(raw_of(data))
            item = ua.WriteValue(nodes[index], AttributeIds.Value, Value=data)
            turn = max(-1, index - len(control.arm))
            rounds.setdefault(turn, []).append((n, index, shown if isinstance(shown, float) else value, item))
    halted: set[int] = set()
    for turn in sorted(rounds):
        items = [each for each in rounds[turn] if each[0] not in halted]
        statuses = await _write(channel, subscription, [item for *_, item in items])
        for (n, index, shown, item), status in zip(items, statuses, strict=True):
            if is_good(status):
                outcomes[n].written[index] = shown
            else:
                outcomes[n].refused[index] = f"the server says {status.name} for {item.NodeId.Identifier}"
                halted |= {n} if turn >= 0 else set()
    return outcomes


async def _write(
    channel: UnsupervisedClient, subscription: Subscription, items: list[ua.WriteValue]
) -> list[ua.StatusCode]:
    statuses: list[ua.StatusCode] = []
    while chunk := items[len(statuses) : len(statuses) + subscription.max_per_write]:
        try:
            answer = await channel.uaclient.write(ua.WriteParameters(chunk))
        except UaStatusCodeError as error:
            # Some servers have a limit and do not tell it.
            if error.code != StatusCodes.BadTooManyOperations or len(chunk) == 1:
                raise
            subscription.max_per_write = len(chunk) // 2
            continue
        if len(answer or ()) != len(chunk):
            raise SessionError("the server did not answer for each node")
        statuses += answer
    return statuses
