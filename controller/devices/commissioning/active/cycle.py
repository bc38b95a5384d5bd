"""The active test's own control cycle: it holds the site at rest, switches steps, and watches the limits."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Mapping

from controller.clock import Clock
from controller.devices.commissioning.active.headroom import NOISE_KW, Headroom, reason_to_stop
from controller.devices.commissioning.active.response import power_of
from controller.devices.fleet import Fleet
from controller.devices.readings import Readings, Setpoints
from controller.site.model import Site

FOLLOW_S = 30  # The longest wait for a device to follow a setpoint. Some cars take 20 s to wake.
_REST_CYCLES = 30  # The headroom is judged from up to this many readings of the site at rest.
_WATCH_S = 10  # How long other loads are watched before the first step.
_CURTAIL_STEPS = 8  # Generation is lowered in this many moves at most, each within the room that is left.
_LEAVE_S = 15  # The longest wait at the end, for a pause and again for the failsafes: three paced writes.

Wait = Callable[[], Awaitable[None]]
"""Returns when the next cycle is due, about a second later."""


class StoppedError(Exception):
    """The user has ended the test."""


class StepEndedError(Exception):
    """A step was taken back to hold a limit. The message says why."""


class ActiveCycle:
    """Reads every device and writes every setpoint, once a second."""

    def __init__(self, site: Site, fleet: Fleet, clock: Clock, wait: Wait, stop: asyncio.Event) -> None:
        self.site, self.fleet = site, fleet
        self.rest_kw = dict.fromkeys([*site.chargers, *(each.id for each in site.batteries)], 0.0)
        """The setpoints of chargers and batteries while they have no step."""
        self.steps_kw: dict[str, float] = {}
        self.grid_signs: Mapping[int, int] = {}
        """What is known of the sign of each phase of the grid meter. Export is judged with it."""
        self.latest = Readings()
        self.at_rest: deque[Readings] = deque(maxlen=_REST_CYCLES)
        self._generators_kw = {each.id: site.generator_failsafe_kw(each) for each in site.generators}
        self._clock, self._wait, self._stop = clock, wait, stop

    @property
    def headroom(self) -> Headroom:
        return Headroom(self.site, self.at_rest)

    async def once(self) -> Readings:
        await self._wait()
        if self._stop.is_set():
            raise StoppedError
        self.latest = await self.fleet.read()
        signs = self.grid_signs if self.steps_kw.keys() - self.site.chargers.keys() else None
        reason = reason_to_stop(self.site, self.latest, signs) if self.steps_kw else None
        if reason:
            self.end_steps()
        await self._write(self.rest_kw | self.steps_kw)
        if reason:
            raise StepEndedError(reason)
        return self.latest

    async def hold(self, seconds: float) -> list[Readings]:
        end = self._clock.monotonic() + seconds
        seen = [await self.once()]
        while self._clock.monotonic() < end:
            seen.append(await self.once())
        return seen

    async def until(self, condition: Callable[[], bool], *device_ids: str) -> bool:
        """Cycle until the condition holds. False if it does not in the time that these devices may take."""
        end = self._clock.monotonic() + FOLLOW_S + max(map(self.delay_s, device_ids), default=0)
        while not condition():
            if self._clock.monotonic() >= end:
                return False
            await self.once()
        return True

    def delay_s(self, device_id: str) -> float:
        """How much later than a prompt device this one may show the result of a new setpoint."""
        client = self.fleet.clients[device_id]
        write_every_s = client.commands.control.write_every_s if client.commands else 0
        return 2 * (client.pace.command_s + client.pace.report_s) + client.delay_s + write_every_s

    def end_steps(self) -> None:
        self.steps_kw = {}
        self.fleet.unwritten = self.fleet.unread = frozenset()

    def is_idle(self, device_id: str) -> bool:
        """Whether a device is near enough to zero to be following a pause. A silent one counts as idle."""
        margin_kw = NOISE_KW + 0.03 * self.fleet.clients[device_id].device.rated_kw
        return abs(power_of(device_id, self.latest) or 0) <= margin_kw

    async def watch(self, seconds: float) -> None:
        """Note the site's load with no step on."""
        self.at_rest.extend(await self.hold(seconds))

    async def come_to_rest(self) -> None:
        """Pause cars and batteries, and then stop generation, whose changes would hide a step."""
        await self.once()
        await self.until(lambda: all(map(self.is_idle, self.rest_kw)), *self.rest_kw)
        for _ in range(_CURTAIL_STEPS):
            room_kw = Headroom(self.site, [self.latest]).curtailable_kw()
            if not (room_kw and any(self._generators_kw.values())):
                break
            for id_, limit_kw in self._generators_kw.items():
                reading = self.latest.generators.get(id_)
                power_kw = min(limit_kw, abs(reading.power_kw)) if reading else limit_kw
                self._generators_kw[id_] = max(0.0, power_kw - room_kw)
                room_kw = max(0.0, room_kw - power_kw)
            await self.until(self._generators_follow, *self._generators_kw)
            await self.hold(max(each.lag_s for each in self.site.meters.values()) + 2)
        await self.watch(_WATCH_S)

    async def leave(self) -> None:
        """End every step, and then set each device to its failsafe, as the controller does when it stops."""

        async def write_until(is_done: Callable[[], bool]) -> None:
            end = self._clock.monotonic() + _LEAVE_S
            await self._write(self.rest_kw)
            while not is_done() and self._clock.monotonic() < end:
                await self._wait()
                self.latest = await self.fleet.read()
                await self._write(self.rest_kw)

        self.end_steps()
        self.rest_kw = dict.fromkeys(self.rest_kw, 0.0)
        try:
            await write_until(lambda: all(map(self.is_idle, self.rest_kw)))
        finally:
            failsafes_kw = {id_: client.device.failsafe_kw for id_, client in self.fleet.clients.items()}
            self._generators_kw = {id_: failsafes_kw[id_] for id_ in self._generators_kw}
            self.rest_kw = {id_: failsafes_kw[id_] for id_ in self.rest_kw}
            await write_until(lambda: not not_at_failsafe(self.fleet))

    def _generators_follow(self) -> bool:
        readings = self.latest.generators.items()
        return all(abs(each.power_kw) <= self._generators_kw[id_] + NOISE_KW for id_, each in readings)

    async def _write(self, wanted_kw: Mapping[str, float]) -> None:
        chargers = {id_: kw for id_, kw in wanted_kw.items() if id_ in self.site.chargers}
        batteries = {id_: kw for id_, kw in wanted_kw.items() if id_ not in chargers}
        await self.fleet.write(Setpoints(dict(self._generators_kw), batteries, chargers))


def not_at_failsafe(fleet: Fleet) -> list[str]:
    """The devices that were commanded, and have not acknowledged their failsafe since."""
    return [
        id_
        for id_, client in fleet.clients.items()
        if (commands := client.command_state)
        and (commands.confirmed_kw is not None or commands.unconfirmed_kw)
        and not client.device.battery_id  # A hybrid inverter's limit also depends on its losses.
        and not commands.is_confirmed(commands.allow(client.device.failsafe_kw, hurry=True))
    ]
