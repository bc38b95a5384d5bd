"""What a strategy is: anything that turns a problem into powers, which are then checked and costed."""

from collections.abc import Callable
from dataclasses import dataclass

from controller.planning.arrays import Floats
from controller.planning.plan import Status
from controller.planning.problem_arrays import ProblemArrays


@dataclass(frozen=True, slots=True)
class StrategyResult:
    power_kw: Floats
    """Slot averages, with a row for each of `Problem.stores`."""
    curtailed_kw: Floats | None = None
    """By default, only what the export limit demands."""
    status: Status = Status.FEASIBLE
    gap: float | None = None


Strategy = Callable[[ProblemArrays, float], StrategyResult]
"""Its second argument is the deadline, on the clock of `time.monotonic`."""
