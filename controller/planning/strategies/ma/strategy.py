"""Ma, Dai, Jiang, Kotter and Aslam: the least exchange with the grid, in either direction. It ignores prices.

The paper's constraints are all the planner's own: (10) `grid_limits`, (5, 7, 11, 12) `storage` and
`targets`, (13, 14) `ramp_limits`. On a live site, (12) is `day_end_threshold`. The paper's on/off variable is
left out, since the rate alone says the same.
"""

from typing import Any

from pyomo.core import NonNegativeReals, Var

from controller.planning.milp.compiler import Data
from controller.planning.model import constraints, terms
from controller.planning.model.data import model_data
from controller.planning.model.variables import Model, parameters, require
from controller.planning.optimiser import Optimiser
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.strategies.shared.amend import without_v2g
from controller.planning.strategies.shared.day_end import day_end_threshold, missed_threshold, with_day_end
from controller.planning.strategy import StrategyResult

_LEVEL_HOURS = 48
"""A kW off the highest exchange counts for as much as a tie of this many kWh, so it is the first tie."""


def exchange(m: Model) -> Any:
    """(9). The paper never curtails, so what is curtailed counts as though it were exported."""
    kwh = sum(m.slot_hours[t] * (m.bought[t] + m.sold[t] + m.curtailed[t]) for t in m.slots)
    return m.typical_per_kwh * kwh


def losses(m: Model) -> Any:
    """(7) has no round-trip loss. A real battery has, and cycling it must not pass for using a surplus."""

    def lost_kw(k: int) -> Any:
        s = m.store[k]
        return m.discharge[k] * (1 / (m.charge_efficiency[s] * m.discharge_efficiency[s]) - 1)

    return m.typical_per_kwh * sum(m.hours[k] * lost_kw(k) for k in m.two_way_cells)


def extremes(m: Model) -> None:
    m.highest_bought, m.highest_sold = Var(within=NonNegativeReals), Var(within=NonNegativeReals)
    parameters(m, None, "most_exchange_kw")
    require(
        m,
        m.slots,
        under_highest_bought=lambda m, t: m.bought[t] <= m.highest_bought,
        under_highest_sold=lambda m, t: m.sold[t] + m.curtailed[t] <= m.highest_sold,
        bought_bound=lambda m, t: m.highest_bought <= m.most_exchange_kw,
        sold_bound=lambda m, t: m.highest_sold <= m.most_exchange_kw,
    )


def level(m: Model) -> Any:
    """(9) does not say when to import. Of its many optima this picks the flattest, as the paper aims to."""
    return _LEVEL_HOURS * m.tie_per_kwh * (m.highest_bought + m.highest_sold)


def _data(arrays: ProblemArrays) -> Data:
    data = model_data(arrays)
    most_kw = data["most_bought_kw"] + data["most_sold_kw"] + data["generation_kw"]
    return with_day_end(arrays, data | {"most_exchange_kw": most_kw.max()}, arrays.problem.settings.ma)


LEAST_EXCHANGE = Optimiser(
    constraints=(*constraints.PHYSICS, constraints.targets, day_end_threshold, extremes),
    priorities=(*terms.LIMITS, terms.firm_shortfall, missed_threshold),
    terms=(exchange, losses, terms.priced_shortfall),
    ties=(level, terms.sooner, terms.no_waste),
    data=_data,
    branches=False,
)


def ma(arrays: ProblemArrays, deadline: float) -> StrategyResult:
    return LEAST_EXCHANGE(without_v2g(arrays), deadline)


STRATEGY = ma
