"""The controller's own code on the plant, without sockets or a second process."""

import asyncio
from collections.abc import Callable

from controller.control.controller import Controller
from controller.control.planners import Planner
from controller.control.service import Service
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.planning.solver import solve
from controller.site.model import Control, Site
from simulators.direct import DirectField
from simulators.lockstep import lockstep
from simulators.plant.plant import Plant
from simulators.scenario import Scenario
from simulators.setting import known_past

STEP_S = 60.0


class InlinePlanner:
    def __init__(self, control: Control) -> None:
        self._control = control

    async def solve(self, problem: Problem) -> Plan:
        return solve(problem, self._control.strategy, self._control.solve_limit_s)


def backtest(
    site: Site,
    scenario: Scenario,
    *,
    step_s: float = STEP_S,
    planner: Planner | None = None,
    after_cycle: Callable[[Plant, Controller], object] = lambda plant, controller: None,
) -> Plant:
    """Run the whole scenario, and give the plant with its counters."""
    plant = Plant(site, scenario)
    controller = Controller(site, plant, known_past(scenario), is_stored=False)
    service = Service(controller, DirectField(plant, step_s), planner or InlinePlanner(site.control))

    async def run() -> None:
        async for _ in lockstep(plant, service, scenario.end, step_s):
            after_cycle(plant, controller)

    asyncio.run(run())
    return plant
