"""The controller on the plant, a cycle each second, with all that happened written down."""

from dataclasses import dataclass, field
from itertools import pairwise

from controller.scheduling.planner_process import PlannerError
from simulators.backtest.run import InlinePlanner, backtest


class NoPlanner:
    async def solve(self, problem):
        raise PlannerError("there is no planner")


@dataclass
class Cycle:
    second: float
    grid_kw: float
    drawn_kw: dict
    set_kw: dict
    reasons: dict
    alarms: set


@dataclass
class Run:
    cycles: list = field(default_factory=list)
    plant: object = None
    controller: object = None

    def at(self, second):
        return next(cycle for cycle in self.cycles if cycle.second >= second)

    def between(self, first, last=float("inf")):
        cycles = [cycle for cycle in self.cycles if first <= cycle.second <= last]
        assert cycles
        return cycles

    def pauses(self, charger_id):
        return sum(old.set_kw[charger_id] > 0 == new.set_kw[charger_id] for old, new in pairwise(self.cycles))

    @property
    def delivered_kwh(self):
        return {each.visit.charger_id: each.delivered_kwh for each in self.plant.outcomes()}

    @property
    def longest_excess_s(self):
        return self.plant.judge.longest_s


def run(site, scenario, *, planned=False, planner=None, step_s=1, each_cycle=None):
    record = Run()

    def note(plant, controller):
        decision = controller.last[1]
        setpoints = decision.setpoints
        drawn = {each.id: each.power_kw for each in (*plant.chargers.values(), *plant.batteries)}
        drawn |= {each.id: -each.power_kw for each in plant.generators}
        set_kw = {**setpoints.chargers_kw, **setpoints.batteries_kw, **setpoints.generators_kw}
        alarms = set(controller.alarms.active) - (set() if planned else {("planner", "planner")})
        record.cycles.append(Cycle(plant.monotonic(), plant.grid_kw, drawn, set_kw, decision.reasons, alarms))
        record.controller = controller
        if each_cycle:
            each_cycle(plant, controller)

    planner = planner or (InlinePlanner(site.control) if planned else NoPlanner())
    record.plant = backtest(site, scenario, step_s=step_s, planner=planner, after_cycle=note)
    return record
