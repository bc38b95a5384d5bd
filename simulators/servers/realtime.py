"""Run the plant in real time for `wattyard simulate`, and log what happens to it."""

import asyncio
import contextlib
import time

import structlog

from simulators.plant.plant import Plant
from simulators.servers import DeviceServers

log = structlog.get_logger()

_STEP_S = 0.2  # Several steps in each control cycle.
_STEP_S_PER_CHARGER = 0.001  # A large site takes longer steps, to leave the controller some CPU.
_Event = tuple[str, dict[str, object]]  # The name and the fields of a log line.


def _active_events(plant: Plant) -> dict[object, _Event]:
    """The faults, load steps and deratings that apply now, each under a key that identifies it."""
    events: dict[object, _Event] = {}
    for fault in plant.scenario.faults:
        if fault.is_active(plant.monotonic()):
            events[fault] = "fault", {"kind": fault.kind.value, "device": fault.device}
    for n, load in enumerate(plant.scenario.loads):
        if load.is_step and (power_kw := load.power_kw.at(plant.now())) is not None:
            events[n] = "load step", {"power_kw": power_kw, "circuit": load.circuit}
    for battery, shares in plant.scenario.bms_share.items():
        if (share := shares.at(plant.now())) is not None and share < 1:
            events[battery, share] = "derating", {"battery": battery, "percent": round(100 * share, 6)}
    return events


async def follow_the_clock(plant: Plant, servers: DeviceServers, stop: asyncio.Event) -> None:
    """Run until `stop` is set or the scenario ends. A step of the system clock has no effect."""
    offset = max(time.time(), plant.now()) - time.monotonic()
    step_s = max(_STEP_S, _STEP_S_PER_CHARGER * len(plant.chargers))
    reported, active = 0, dict[object, _Event]()
    while not stop.is_set() and plant.now() < plant.scenario.end:
        plant.advance_to(offset + time.monotonic())
        await servers.publish()
        before, active = active, _active_events(plant)
        for key, (event, details) in (before | active).items():
            if (key in before) != (key in active):
                log.info(event if key in active else f"{event} ended", **details)
        for violation in plant.judge.violations[reported:]:
            log.warning("limit violation", limit=violation.limit, above=round(violation.worst, 2))
        reported = len(plant.judge.violations)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), step_s)
