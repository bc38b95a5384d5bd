"""Zhang and Cai: a price that rises with the power drawn, which levels the import and uses up the PV.

The paper's constraints are the planner's own: (11, 12) `power_balance`, (22) `grid_limits`, (23) `storage`,
(24) `targets`. Cars yet to come (8, 10, 18) are in the problem like any other. Each car's energy is fixed,
and so is the income in (20), which leaves the cost (19). The paper has no battery; a site's is used.
`methods/dual.py` solves the same problem the paper's way.
"""

import numpy as np

from controller.planning.methods.amend import amended, without_v2g
from controller.planning.model import constraints, terms
from controller.planning.optimiser import Optimiser
from controller.planning.stays import Stays
from controller.planning.strategies.settings import ZhangSettings
from controller.planning.strategy import Schedule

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


def rise_per_kwh_per_kw(stays: Stays) -> float:
    """The tariff's own, if it has one. In the paper the price doubles at the import limit."""
    problem = stays.problem
    if problem.buy_rise_per_kwh_per_kw and problem.settings.zhang is None:
        return problem.buy_rise_per_kwh_per_kw
    rise = (problem.settings.zhang or ZhangSettings()).price_rise_percent / 100
    mean_per_kwh = float(np.abs(problem.buy_per_kwh).mean()) or 1.0
    return rise * mean_per_kwh / max(float(np.max(problem.import_limit_kw)), 1.0)


def zhang(stays: Stays, deadline: float) -> Schedule:
    seen = amended(without_v2g(stays), buy_rise_per_kwh_per_kw=rise_per_kwh_per_kw(stays))
    return _LEAST_COST(seen, deadline)


STRATEGY = zhang
