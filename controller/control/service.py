"""The two loops: a control cycle each second, and beside it a plan when one is due."""

import asyncio
import contextlib
import time
from collections.abc import Callable

import structlog

from controller.control import systemd
from controller.control.controller import Controller
from controller.control.planners import Planner, PlannerError
from controller.control.recorder import Recorder
from controller.control.schedule import Order
from controller.devices.field import Field
from controller.forecast.feeds import Feeds
from controller.store.batch import Batch

log = structlog.get_logger()

CYCLE_S = 1.0
SAVE_EVERY_S = 10.0
"""Progress is saved this often, to spare the disk. An arrival, a departure or an alarm is saved at once."""
_LIMITS_EVERY_S = 2.0


class Service:
    def __init__(
        self,
        controller: Controller,
        field: Field,
        planner: Planner,
        feeds: Feeds | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        self.controller, self.field, self.recorder = controller, field, recorder
        self.watchers: list[Callable[[float], None]] = []
        """Each is called after every cycle, with the real seconds that it took."""
        self.troubles: dict[tuple[str, str], str] = {}
        """Alarms of whatever runs beside the service, by kind and subject."""
        self._planner, self._feeds = planner, feeds
        self._planning: asyncio.Task[None] | None = None
        self._saving: asyncio.Task[None] | None = None
        self._saved_at = self._asked_at = -SAVE_EVERY_S

    async def run(self, stop: asyncio.Event) -> None:
        """Cycle in real time until told to stop."""
        loop = asyncio.get_running_loop()
        due = loop.time()
        await self.cycle()
        systemd.notify("READY=1")
        while not stop.is_set():
            systemd.notify("WATCHDOG=1")
            due = max(due + CYCLE_S, loop.time())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(due):
                    await stop.wait()
                    break
            await self.cycle()
        systemd.notify("STOPPING=1")

    async def cycle(self) -> None:
        began, controller = time.perf_counter(), self.controller
        feeds = self._feeds.troubles() if self._feeds else {}
        others = self.troubles | {("feed", name): detail for name, detail in feeds.items()}
        if self.recorder and self.recorder.trouble:
            others["store", "database"] = self.recorder.trouble
        readings = await self.field.read()
        await self.field.write(controller.step(readings, self.field.troubles(), others))

        assert controller.last is not None
        if _is_over(self._planning) and (
            order := controller.schedule.order(*controller.last, controller.limits)
        ):
            self._planning = asyncio.create_task(self._plan(order))
        tick = controller.clock.monotonic()
        has_news = controller.sessions.has_news or controller.alarms.has_news
        is_due = has_news or tick - self._saved_at >= SAVE_EVERY_S
        if _is_over(self._saving) and (is_due or tick - self._asked_at >= _LIMITS_EVERY_S):
            self._saved_at, self._asked_at = tick if is_due else self._saved_at, tick
            self._saving = asyncio.create_task(self._save(controller.drain() if is_due else Batch()))
        seconds = time.perf_counter() - began
        for watcher in self.watchers:
            watcher(seconds)

    async def settle(self) -> bool:
        """Wait for what runs beside the cycle, as a simulation's clock must. True where a plan was made."""
        planning, self._planning = self._planning, None
        for task in (planning, self._saving):
            if task is not None:
                await task
        return planning is not None

    async def shut_down(self) -> None:
        """Leave every device safe, and every record saved."""
        await self.field.write(self.controller.failsafes())
        if self._planning is not None:
            self._planning.cancel()
        await asyncio.gather(*filter(None, (self._planning, self._saving)), return_exceptions=True)
        await self._save(self.controller.drain())

    async def _plan(self, order: Order) -> None:
        try:
            self.controller.schedule.adopt(order, await self._planner.solve(order.problem))
        except PlannerError as error:
            self.controller.schedule.fail(order, str(error))

    async def _save(self, batch: Batch) -> None:
        if self.recorder is not None:
            limits = await self.recorder.save(batch, self.controller.clock.now())
            if limits is not None:
                self.controller.limits = limits


def _is_over(task: asyncio.Task[None] | None) -> bool:
    """A bug in a task is raised here, where it stops the service and systemd restarts it."""
    if task is not None and task.done():
        task.result()
    return task is None or task.done()
