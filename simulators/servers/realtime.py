"""Running the plant on the wall clock."""

import asyncio
import contextlib
import time

import structlog

from simulators.plant.plant import Plant
from simulators.scenarios.faults import Fault
from simulators.servers import DeviceServers

log = structlog.get_logger()

_STEP_S = 0.2
_STEP_S_PER_CHARGER = 0.001


async def follow_the_clock(plant: Plant, servers: DeviceServers, stop: asyncio.Event) -> None:
    """Until `stop`, or the scenario's end. It keeps its own pace if the system's clock is stepped."""
    offset = max(time.time(), plant.now()) - time.monotonic()
    step_s = max(_STEP_S, _STEP_S_PER_CHARGER * len(plant.chargers))
    reported, active = 0, set[Fault]()
    while not stop.is_set() and plant.now() < plant.scenario.end:
        plant.advance_to(offset + time.monotonic())
        await servers.publish()
        before, active = active, {each for each in plant.scenario.faults if each.is_active(plant.monotonic())}
        for fault in before ^ active:
            log.info(
                "fault" if fault in active else "fault ended", kind=fault.kind.value, device=fault.device
            )
        for violation in plant.judge.violations[reported:]:
            log.warning("limit violation", limit=violation.limit, above=round(violation.worst, 2))
        reported = len(plant.judge.violations)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), step_s)
