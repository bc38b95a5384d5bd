"""Changed copies of a problem, for the published methods that leave out batteries or V2G."""

from typing import Any

import numpy as np

from controller.planning.arrays import Floats
from controller.planning.problem_arrays import ProblemArrays


def amended(arrays: ProblemArrays, **fields: Any) -> ProblemArrays:
    return ProblemArrays(arrays.problem.model_copy(update=fields))


def without_v2g(arrays: ProblemArrays) -> ProblemArrays:
    cars = arrays.problem.vehicles
    if not any(car.max_discharge_kw for car in cars):
        return arrays
    return amended(arrays, vehicles=tuple(car.model_copy(update={"max_discharge_kw": 0.0}) for car in cars))


def needed_kwh(arrays: ProblemArrays) -> Floats:
    """What each store's charger has yet to give it."""
    target_kwh = np.minimum(arrays.of_stores("target_kwh"), arrays.of_stores("max_kwh"))
    return np.maximum(target_kwh - arrays.of_stores("energy_kwh"), 0) / arrays.of_stores("charge_efficiency")
