"""A problem as one of the published methods sees it."""

from typing import Any

import numpy as np

from controller.planning.arrays import Floats
from controller.planning.problem_arrays import ProblemArrays


def amended(stays: ProblemArrays, **fields: Any) -> ProblemArrays:
    return ProblemArrays(stays.problem.model_copy(update=fields))


def without_v2g(stays: ProblemArrays) -> ProblemArrays:
    cars = stays.problem.vehicles
    if not any(car.max_discharge_kw for car in cars):
        return stays
    return amended(stays, vehicles=tuple(car.model_copy(update={"max_discharge_kw": 0.0}) for car in cars))


def needed_kwh(stays: ProblemArrays) -> Floats:
    """What each store's charger has yet to give it."""
    target_kwh = np.minimum(stays.of_stores("target_kwh"), stays.of_stores("max_kwh"))
    return np.maximum(target_kwh - stays.of_stores("energy_kwh"), 0) / stays.of_stores("charge_efficiency")
