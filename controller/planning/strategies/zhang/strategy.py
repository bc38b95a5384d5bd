"""Zhang and Cai: a price that rises with the power drawn, which levels the import and uses up the PV.

The cars are planned as in the paper's Algorithm 1, by the dual decomposition in `dual.py`. Cars yet
to come (8, 10, 18) are in the problem like any other. The paper has no battery, so a site's is planned
afterwards.

The decomposition knows no circuits, ramps or negative prices, and has no answer when cars cannot all be
served. Then the same problem is solved centrally, with the planner's own constraints: (11, 12)
`power_balance`, (22) `grid_limits`, (23) `storage`, (24) `targets`. Each car's energy is fixed, and so is the
income in (20), which leaves the cost (19).
"""

import time

import numpy as np

from controller.planning.model import constraints, terms
from controller.planning.optimiser import Optimiser
from controller.planning.plan import Status
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.strategies.least_laxity.strategy import least_laxity
from controller.planning.strategies.shared.amend import amended, without_v2g
from controller.planning.strategies.shared.cells import cell_powers, leaves_short
from controller.planning.strategies.shared.nearest import is_acceptable
from controller.planning.strategies.zhang.dual import by_decomposition
from controller.planning.strategy import StrategyResult
from controller.site.strategy_settings import ZhangSettings

_LEAST_COST = Optimiser(
    constraints=(*constraints.PHYSICS, constraints.targets, constraints.price_bands),
    priorities=(*terms.LIMITS, terms.firm_shortfall),
    terms=(
        terms.rising_price,  # (19), a1
        terms.energy_cost,  # (19), a2
        terms.wear,
        terms.energy_left,
        terms.priced_shortfall,
    ),
    ties=(terms.sooner, terms.no_waste),
)


def rise_per_kwh_per_kw(arrays: ProblemArrays) -> float:
    """The tariff's own, if it has one. In the paper the price doubles at the import limit."""
    problem = arrays.problem
    if problem.buy_rise_per_kwh_per_kw and problem.settings.zhang is None:
        return problem.buy_rise_per_kwh_per_kw
    rise = (problem.settings.zhang or ZhangSettings()).price_rise_percent / 100
    mean_per_kwh = float(np.abs(problem.buy_per_kwh).mean()) or 1.0
    return rise * mean_per_kwh / max(float(np.max(problem.import_limit_kw)), 1.0)


def central(arrays: ProblemArrays, deadline: float) -> StrategyResult:
    """The paper's problem P0, given whole to the solver."""
    return _LEAST_COST(_as_in_the_paper(arrays), deadline)


def distributed(arrays: ProblemArrays, deadline: float) -> StrategyResult | None:
    """The schedule by dual decomposition; None where that gives none that is safe and serves every car."""
    seen = _as_in_the_paper(arrays)
    problem, cars = seen.problem, amended(seen, batteries=())
    if min(*problem.buy_per_kwh, *problem.sell_per_kwh) < 0 or time.monotonic() >= deadline:
        return None
    # Charging at once shows quickly that power is short, where the prices would rise for ever.
    if leaves_short(cars, cell_powers(cars, least_laxity(cars, deadline).power_kw)):
        return None
    if (cars_kw := by_decomposition(cars, deadline)) is None:
        return None
    power_kw, status = cars.averages(cars_kw), Status.FEASIBLE
    if problem.batteries:
        load_kw = tuple((power_kw.sum(axis=0) + problem.load_kw).tolist())
        batteries = _LEAST_COST(amended(seen, vehicles=(), load_kw=load_kw), deadline)
        power_kw = np.concatenate([batteries.power_kw, power_kw])
        status = Status.TIME_LIMIT if batteries.status is Status.TIME_LIMIT else status
    return (
        StrategyResult(power_kw, status=status) if is_acceptable(seen, cell_powers(seen, power_kw)) else None
    )


def zhang(arrays: ProblemArrays, deadline: float) -> StrategyResult:
    # Half the time is kept for the central solver.
    return distributed(arrays, (time.monotonic() + deadline) / 2) or central(arrays, deadline)


def _as_in_the_paper(arrays: ProblemArrays) -> ProblemArrays:
    return amended(without_v2g(arrays), buy_rise_per_kwh_per_kw=rise_per_kwh_per_kw(arrays))


STRATEGY = zhang
