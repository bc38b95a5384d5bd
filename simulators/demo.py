"""Simulators and controller in one process, over real sockets, on a fast clock."""

import asyncio
import contextlib
import tempfile
from collections.abc import Callable
from pathlib import Path

from controller.control.service import CYCLE_S, Service
from controller.control.startup import service_for
from controller.devices.device import Profiles
from controller.devices.readings import FAILSAFE_TIMEOUT_S
from controller.web.supervisor import WebSupervisor, serving
from simulators.backtest.lockstep import lockstep
from simulators.backtest.setting import known_past
from simulators.plant.plant import Plant
from simulators.servers import DeviceServers, on_free_ports

LONGEST_STEP_S = FAILSAFE_TIMEOUT_S // 3  # Short enough to keep the failsafe timers from expiring.
_CYCLES_PER_S = 10  # Control cycles per real second in a paced demo.


async def run_demo(
    plant: Plant,
    profiles: Profiles,
    end: float,
    speed: float | None,
    stop: asyncio.Event,
    after_cycle: Callable[[Service], object] = lambda service: None,
    on_start: Callable[[WebSupervisor, DeviceServers], object] = lambda supervisor, servers: None,
) -> None:
    """Run until `end` or `stop`, at most `speed` times as fast as real time."""
    site, scenario, loop = on_free_ports(plant.site), plant.scenario, asyncio.get_running_loop()
    step_s = LONGEST_STEP_S if speed is None else min(max(CYCLE_S, speed // _CYCLES_PER_S), LONGEST_STEP_S)
    async with contextlib.AsyncExitStack() as exits:
        folder = Path(exits.enter_context(tempfile.TemporaryDirectory(prefix="wattyard-demo-")))
        servers = await exits.enter_async_context(
            DeviceServers(
                site, profiles, plant, plant, faults=scenario.faults, ocpp_versions=scenario.ocpp_versions
            )
        )
        servers.introduce(folder)
        with servers.dialling():
            service = await exits.enter_async_context(
                service_for(site, profiles, plant.pc_clock, folder, simulated_past=known_past(scenario))
            )
        on_start(await exits.enter_async_context(serving(service, folder, "simulated")), servers)
        due, before = loop.time(), plant.now()
        async for now in lockstep(plant, service, end, step_s, servers.publish_and_wait):
            after_cycle(service)
            if speed is not None:
                # After a slow solve, catch up by half a second at most.
                due, before = max(due + (now - before) / speed, loop.time() - 0.5), now
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(due):
                        await stop.wait()
            if stop.is_set():
                break
