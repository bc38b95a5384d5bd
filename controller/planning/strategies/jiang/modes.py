"""Jiang and Zhen's three modes of charging, equations (1) and (2): slow, fast, or refused.

The planner and the live site both ask here at what power a car is switched on.
"""

from enum import IntEnum

import numpy as np

from controller.planning.arrays import Floats, Ints
from controller.planning.problem import Problem
from controller.planning.problem_arrays import ProblemArrays, round_down
from controller.planning.strategies.shared.amend import needed_kwh
from controller.site.strategy_settings import JiangSettings

SLACK_KWH = 1e-6
"""Rounding in sums of energy, which must not change a car's mode or its number of slots."""


class Mode(IntEnum):
    """A slow car may be switched on and off. A fast one has a single run. A refused one gets nothing."""

    REFUSED = 0
    SLOW = 1
    FAST = 2


def modes(cars: ProblemArrays) -> tuple[Ints, Floats]:
    """Each car's mode, and its power while it is on. `cars` holds no battery."""
    settings = cars.problem.settings.jiang or JiangSettings()
    least_kw, step_kw, most_kw = map(cars.of_stores, ("min_charge_kw", "step_kw", "max_charge_kw"))
    slow_kw, fast_kw = (
        round_down(np.maximum(least_kw, power_kw), least_kw, step_kw, most_kw)
        for power_kw in (settings.slow_kw, settings.fast_kw)
    )
    now_kw, need_kwh = cars.of_stores("power_now_kw"), needed_kwh(cars)
    left_h = cars.per_store(cars.hours) + cars.hours_beyond
    stay_h = np.array([car.departure.timestamp() - car.arrival.timestamp() for car in cars.problem.vehicles])
    stay_h = stay_h / 3600

    # A car that has begun fast goes on so.
    has_begun_fast = (now_kw > (slow_kw + fast_kw) / 2) & (fast_kw > slow_kw)
    is_slow = (need_kwh <= slow_kw * left_h + SLACK_KWH) & ~has_begun_fast
    # The paper refuses a car as it enters. So the whole stay counts, and not the time that is left: a car
    # that was admitted and has since been held back is not dropped. Nor is one that is charging.
    is_admitted = (need_kwh <= fast_kw * stay_h + SLACK_KWH) | (now_kw > 0)
    mode = np.select([is_slow, is_admitted], [Mode.SLOW, Mode.FAST], Mode.REFUSED)
    return mode, np.choose(mode, [0, slow_kw, fast_kw])


def on_powers_kw(problem: Problem) -> dict[str, float]:
    """By vehicle id: its power while it is on, and zero if it is refused."""
    _, power_kw = modes(ProblemArrays(problem.model_copy(update={"batteries": ()})))
    return {car.id: each for car, each in zip(problem.vehicles, power_kw.tolist(), strict=True)}
