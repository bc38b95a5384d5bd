"""The controller with its planner on the plant, with every plan kept."""

from controller.series.sessions import RecordedSession
from simulators.backtest.run import InlinePlanner
from tests.control.rig import run


class Keeping(InlinePlanner):
    def __init__(self, site):
        super().__init__(site.control)
        self.problems, self.plans = [], []

    async def solve(self, problem):
        self.problems.append(problem)
        self.plans.append(await super().solve(problem))
        return self.plans[-1]

    def seconds(self, start):
        """When each plan was made."""
        return [round(each.start.timestamp() + each.elapsed_s - start) for each in self.problems]


def planned(site, scenario, step_s=60, **more):
    planner = Keeping(site)
    return run(site, scenario, planned=True, planner=planner, step_s=step_s, **more), planner


def records(stays):
    return tuple(
        RecordedSession(
            str(n),
            None,
            each.request.arrival,
            each.departure,
            each.need_kwh,
            each.request.energy_kwh,
            each.request.departure,
        )
        for n, each in enumerate(stays)
    )
