"""Send a cycle's setpoints to the devices: load reductions first, then increases. Late ones are dropped."""

import asyncio
import math
from collections.abc import Mapping, Sequence

from controller.clock import Clock
from controller.devices.client import CommandState, DeviceClient, Link, SetpointWrite

ORDER_LIFE_S = 2
"""A setpoint that could not be sent within this time is dropped."""
ACKNOWLEDGE_S = 0.8
"""How long a cycle's increases wait for its reductions."""
HOLD_BACK_S = 10
"""How long a device that does not acknowledge may delay the others' increases. By then it has an alarm."""

_Order = SetpointWrite[CommandState]


class Delivery:
    """Orders the writes of each cycle, so that the site's load never overshoots between them."""

    def __init__(self, links: Sequence[Link], clock: Clock, *, lockstep: bool) -> None:
        self._links = {client.device.id: link for link in links for client in link.clients}
        self._clients = {client.device.id: client for link in links for client in link.clients}
        self._clock = clock
        self._lockstep = lockstep
        self._latest: dict[str, tuple[_Order, asyncio.Task[None]]] = {}
        self._unacknowledged_since: dict[str, float] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        """The writes under way."""

    async def deliver(self, wanted_kw: Mapping[str, float], *, importing: bool, last: bool = False) -> None:
        """Send the setpoints. While the site is `importing`, feeding in less counts as a load increase."""
        expires_at = math.inf if self._lockstep else asyncio.get_running_loop().time() + ORDER_LIFE_S
        reductions, steady, increases = self._sort(wanted_kw, expires_at, hurry=last)
        sending = self._post(reductions)
        others = self._post(steady)
        now = self._clock.monotonic()
        # `HOLD_BACK_S` counts from a device's first reduction that was not acknowledged within a cycle.
        reducing = dict.fromkeys(map(_id, reductions), now)
        self._unacknowledged_since = reducing | {
            id_: since
            for id_, since in self._unacknowledged_since.items()
            if id_ in reducing or self._is_unsure(id_)
        }
        awaited = [each for each in reductions if now - self._unacknowledged_since[_id(each)] < HOLD_BACK_S]
        if awaited and increases:
            tasks = {self._latest[_id(order)][1] for order in awaited}
            await asyncio.wait(tasks, timeout=None if self._lockstep else ACKNOWLEDGE_S)
        if not all(map(_is_acknowledged, awaited)):
            increases = [held for order in increases if (held := _held_back(order, importing and not last))]
        sending |= others | self._post(increases)
        if sending:
            await asyncio.wait(sending)

    def settle(self) -> None:
        """Before the next cycle: note which reductions were acknowledged after all."""
        for id_ in [id_ for id_ in self._unacknowledged_since if _is_acknowledged(self._latest[id_][0])]:
            del self._unacknowledged_since[id_]

    def _is_unsure(self, id_: str) -> bool:
        """Whether a write is unacknowledged. False for a reduction that was withdrawn before it was sent."""
        commands = self._latest[id_][0].commands
        return commands.confirmed_kw is None or not commands.is_confirmed(commands.confirmed_kw)

    def _sort(
        self, wanted_kw: Mapping[str, float], expires_at: float, *, hurry: bool
    ) -> tuple[list[_Order], list[_Order], list[_Order]]:
        reductions: list[_Order] = []
        steady: list[_Order] = []
        increases: list[_Order] = []
        for id_, power_kw in wanted_kw.items():
            client = self._clients[id_]
            if id_ in self._latest:
                self._latest[id_][0].expires_at = -math.inf
            if (commands := client.command_state) is None:
                continue
            power_kw = commands.allow(power_kw, hurry=hurry)
            if not commands.is_due(power_kw):
                continue
            order = SetpointWrite(client, commands, power_kw, expires_at)
            present_kw = _present_kw(order)
            sign = _load_sign(client)
            if present_kw is None:
                (steady if sign * power_kw <= 0 else increases).append(order)
            elif any(sign * power_kw < sign * each for each in (present_kw, *commands.unconfirmed_kw)):
                reductions.append(order)
            else:
                (steady if power_kw == present_kw else increases).append(order)
        return reductions, steady, increases

    def _post(self, orders: list[_Order]) -> set[asyncio.Task[None]]:
        """Start the writes. A device has at most one under way, so an older one never overtakes a newer."""
        queues: dict[tuple[Link, asyncio.Task[None] | None], list[_Order]] = {}
        tasks = set()
        for order in orders:
            earlier, before = self._latest.get(_id(order), (None, None))
            before = before if before and not before.done() else None
            if before and earlier and not earlier.is_taken and earlier.commands is order.commands:
                # Update the queued write in place. Behind a busy gateway, a new one would never reach the
                # front.
                earlier.power_kw, earlier.expires_at = order.power_kw, order.expires_at
                tasks.add(before)
            else:
                queues.setdefault((self._links[_id(order)], before), []).append(order)
        for (link, before), queue in queues.items():
            for batch in link.batches(queue):
                task = asyncio.create_task(_send(link, batch, before))
                task.add_done_callback(self.tasks.discard)
                tasks.add(task)
                self._latest |= {_id(order): (order, task) for order in batch}
        self.tasks |= tasks
        return tasks


async def _send(link: Link, orders: list[_Order], before: asyncio.Task[None] | None) -> None:
    if before:
        await asyncio.wait([before])
    await link.write(orders)


def _id(order: _Order) -> str:
    return order.client.device.id


def _load_sign(client: DeviceClient) -> int:
    return -1 if client.device.kind == "generator" else 1


def _present_kw(order: _Order) -> float | None:
    """The acknowledged setpoint, or the measured power if the device has acknowledged none yet."""
    if order.commands.confirmed_kw is not None:
        return order.commands.confirmed_kw
    return order.client.controlled_kw


def _is_acknowledged(order: _Order) -> bool:
    return order.commands.is_confirmed(order.power_kw)


def _held_back(order: _Order, importing: bool) -> _Order | None:
    """Return what may be sent instead of an increase while a reduction is unacknowledged."""
    present_kw = order.commands.confirmed_kw
    sign = _load_sign(order.client)
    feeds = sign * (_present_kw(order) or 0) < 0
    if feeds and not importing:
        # Feeding in less may be what keeps the site within its export limit, so it is not delayed.
        order.power_kw = order.power_kw if sign < 0 else min(order.power_kw, 0.0)
    elif present_kw is not None:
        order.power_kw = present_kw
    else:
        return None
    return order if order.commands.is_due(order.power_kw) else None
