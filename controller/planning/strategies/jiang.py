"""Jiang and Zhen: chargers that are only on or off, scheduled by grey wolves, and a rule for the battery.

`methods/on_off.py` has the modes and the cost, `wolves.py` the search, and `battery_rule.py` the rule.
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from controller.planning.arrays import Floats
from controller.planning.methods.amend import amended, without_v2g
from controller.planning.methods.battery_rule import battery_rule
from controller.planning.methods.cells import grid_kw
from controller.planning.methods.nearest import nearest_safe
from controller.planning.methods.on_off import Mode, OnOff
from controller.planning.methods.wolves import hunt
from controller.planning.plan import Status
from controller.planning.stays import Stays
from controller.planning.strategy import Schedule


@dataclass(frozen=True, slots=True)
class Wish:
    admitted: Stays
    """The problem, with no power for the cars that are refused."""
    cell_kw: Floats
    rounds: int
    timed_out: bool


@dataclass(frozen=True, slots=True)
class Jiang:
    seed: int = 0
    is_improved: bool = True

    def __call__(self, stays: Stays, deadline: float) -> Schedule:
        # The rest of the time is kept for making the wish safe.
        wish = self.wish(stays, (time.monotonic() + deadline) / 2)
        schedule = nearest_safe(wish.admitted, wish.cell_kw, deadline)
        return replace(schedule, status=Status.TIME_LIMIT) if wish.timed_out else schedule

    def wish(self, stays: Stays, deadline: float) -> Wish:
        """Algorithm 2, for one slot."""
        stays, rng = without_v2g(stays), np.random.default_rng(self.seed)
        cars = OnOff(amended(stays, batteries=()))
        size, other_kw = len(cars.stays.slot), grid_kw(cars.stays, np.zeros(len(cars.stays.slot)))
        mutate = partial(cars.mutate, rng=rng) if self.is_improved else None

        catch = hunt(partial(cars.costs, other_kw=other_kw), size, rng, deadline, mutate)  # line 4
        rounds, net_kw = catch.rounds, grid_kw(cars.stays, cars.cell_kw(catch.bits))  # line 5
        batteries_kw = []
        for battery in stays.problem.batteries:  # lines 6 to 15
            batteries_kw.append(battery_rule(stays, battery, net_kw, deadline))
            net_kw, other_kw = net_kw + batteries_kw[-1], other_kw + batteries_kw[-1]
        if np.any(batteries_kw):  # line 16
            catch = hunt(partial(cars.costs, other_kw=other_kw), size, rng, deadline, mutate, catch.bits)
            rounds += catch.rounds

        no_power = {"max_charge_kw": 0.0, "min_charge_kw": 0.0}
        admitted = tuple(
            car.model_copy(update=no_power) if mode == Mode.REFUSED else car
            for car, mode in zip(stays.problem.vehicles, cars.mode, strict=True)
        )
        cell_kw = np.concatenate([*batteries_kw, cars.cell_kw(catch.bits)])
        return Wish(amended(stays, vehicles=admitted), cell_kw, rounds, catch.timed_out)


STRATEGY = Jiang()
