"""The planner's entrance: run a strategy, check its result, and return a Plan."""

import time

from controller.planning.check import check
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.replay import Replay
from controller.planning.strategies import load_strategy


def solve(problem: Problem, strategy: str = "cost", time_limit_s: float = 30) -> Plan:
    """The strategy's plan, or the best safe one so far once the time is up.

    Raises UnsafePlanError, and gives no plan, if the strategy's powers fail the check.
    """
    schedule_for = load_strategy(strategy)
    started = time.monotonic()
    schedule = schedule_for(ProblemArrays(problem), started + time_limit_s)
    replay = Replay(problem, schedule.power_kw, schedule.curtailed_kw)
    check(replay)
    plan = replay.plan(strategy, schedule.status, schedule.gap)
    return plan.model_copy(update={"solve_time_s": time.monotonic() - started})
