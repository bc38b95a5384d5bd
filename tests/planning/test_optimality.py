"""The planner compared with known optima and the textbook model, and whether its status and gap are true."""

import itertools
import time

import pyomo.environ as pyo
import pytest
from pytest import approx

from controller.cli.plan import read_problem
from controller.planning.milp import optimise
from controller.planning.optimiser import total
from controller.planning.plan import Plan
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.solver import solve
from controller.planning.strategies.cost.strategy import STRATEGY
from tests.benchmarks.textbook import least_shortfall_kwh, run, textbook_model
from tests.planning.scenarios import car_park, garage, rolling, small_problem, tangled_problem


@pytest.mark.parametrize(
    ("name", "optimum", "turnover"),
    [
        ("small", 3.85, 21),
        ("negative-prices", -306.83, 326),
        ("feed-in-above-buy", 21.41, 70),
        ("demand-charge", 151.87, 152),
        ("200-cars", 35.96, 1050),
        ("500-cars", 542.03, 2100),
    ],
)
def test_reference_problems_reach_their_known_optimum(shared, name, optimum, turnover):
    plan = solve(read_problem(shared / "problems" / f"{name}.json"), time_limit_s=150)
    assert plan.status == "optimal"
    assert optimum - 0.01 <= plan.cost <= optimum + 0.002 * turnover
    assert max(plan.shortfall_kwh.values()) < 1e-3


def test_the_reference_shortage_has_its_known_least_shortfall(shared):
    plan = solve(read_problem(shared / "problems" / "too-little-power.json"))
    assert sum(plan.shortfall_kwh.values()) == approx(142.27, abs=0.01)


@pytest.mark.parametrize(
    "fields",
    [{}, {"negative": True}, {"sell_per_kwh": [0.15] * 16}, {"demand_charge_per_kw": 9}],
    ids=["plain", "negative prices", "feed-in above the buy price", "demand charge"],
)
def test_a_car_park_matches_the_textbook_model(fields):
    problem = car_park(6, 16, 60, 0, **fields)
    plan, optimum = solve(problem), run(textbook_model(problem), gap=1e-4)
    assert (plan.status, max(plan.shortfall_kwh.values())) == ("optimal", approx(0, abs=1e-3))
    assert optimum.bound - 1e-5 <= plan.cost <= optimum.cost + 0.002 * plan.costs.turnover


def test_a_car_park_with_too_little_power_has_the_least_shortfall():
    problem = car_park(6, 16, 60, 0, import_limit_kw=2, generation_kw=[0] * 16)
    plan = solve(problem)
    short_kwh = sum(plan.shortfall_kwh[each.id] for each in problem.vehicles)
    assert short_kwh == approx(least_shortfall_kwh(problem), abs=0.01)
    assert short_kwh > 50


def test_two_hundred_cars_cost_what_the_textbook_model_found():
    # That model takes 11 s for it: `python -m tests.benchmarks.planner textbook`.
    plan = solve(car_park(200, 120, 15, 0))
    assert (plan.status, max(plan.shortfall_kwh.values())) == ("optimal", approx(0, abs=1e-3))
    assert plan.cost == approx(64.43, abs=0.002 * plan.costs.turnover)


@pytest.mark.parametrize("seed", range(80))
def test_random_problems_match_the_textbook_model(seed):
    problem = small_problem(seed)
    plan, optimum = solve(problem), run(textbook_model(problem), gap=1e-6).cost
    if optimum is None:
        short_kwh = sum(plan.shortfall_kwh[each.id] for each in problem.vehicles)
        assert short_kwh == approx(
            least_shortfall_kwh(problem) if problem.vehicles else 0, rel=0.002, abs=1e-3
        )
    else:
        assert sum(plan.shortfall_kwh.values()) < 1e-3
        assert optimum - 1e-5 <= plan.cost <= optimum + 0.002 * plan.costs.turnover + 1e-5


@pytest.mark.parametrize("seed", range(80))
def test_with_everything_at_once_every_plan_passes_the_check_and_survives_json(seed):
    problem = tangled_problem(seed)
    for strategy, status in (("cost", "optimal"), ("least-laxity", "feasible")):
        plan = solve(problem, strategy)
        assert plan.status == status
        assert Plan.model_validate_json(plan.model_dump_json()).model_dump() == plan.model_dump()


def plain_instance(data):
    """The same model as an ordinary Pyomo instance, for Pyomo's own interface to HiGHS."""
    instance = STRATEGY.compiler.public_route.instance(data)
    instance.objective = pyo.Objective(
        expr=total(STRATEGY.priorities + STRATEGY.terms + STRATEGY.ties)(instance)
    )
    return instance


@pytest.mark.parametrize("seed", range(20))
def test_the_search_reaches_the_optimum_that_plain_pyomo_does(seed):
    data = STRATEGY.data(ProblemArrays(tangled_problem(seed)))
    unit = data["typical_per_kwh"] / 4
    matrix = STRATEGY.compiler.matrix(data, unit)
    outcome = optimise.optimise(matrix, optimise.Weights(0, 0), time.monotonic() + 60)
    optimum = run(plain_instance(data), gap=1e-9).cost / unit
    allowed = 0.0015 * (matrix.turnover(outcome.x) + matrix.priorities @ outcome.x)
    assert optimum - 1e-6 * (100 + abs(optimum)) <= matrix.costs @ outcome.x <= optimum + allowed


@pytest.fixture
def everything_is_large(monkeypatch):
    def treat_so():
        monkeypatch.setattr(optimise, "LARGE", 0)
        monkeypatch.setattr(optimise, "MAX_BRANCHING_COLUMNS", 0)

    return treat_so


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"negative": True, "circuits": True},
        {"demand_charge_per_kw": 9},
        {"buy_rise_per_kwh_per_kw": 1e-3},
        {"grid_ramp_kw_per_minute": 1},
        {"sell_per_kwh": [0.1] * 60},
    ],
    ids=lambda fields: "-".join(fields),
)
def test_pdhg_is_near_the_optimum_and_its_gap_is_true(fields, everything_is_large):
    problem = car_park(40, 60, 15, 0, **fields)
    exact = solve(problem)
    everything_is_large()
    rough = solve(problem)
    excess = (rough.cost - exact.cost) / rough.costs.turnover
    assert excess <= rough.gap + 2e-4
    assert rough.gap < 0.005
    assert sum(rough.shortfall_kwh.values()) < 1e-3


@pytest.mark.parametrize(
    "fields",
    [{}, {"two_way": 1, "learned": 0}, {"two_way": 0, "learned": 1}, {"learned": 0, "import_limit_kw": 60}],
    ids=str,
)
def test_pdhg_copes_with_what_the_controller_sends(fields, everything_is_large):
    problem = rolling(50, 0, **fields)
    everything_is_large()
    plan = solve(problem)
    assert plan.gap < 0.005
    assert all(plan.shortfall_kwh[v.id] < 1e-3 for v in problem.vehicles if v.shortfall_per_kwh is None)


def test_when_pdhg_fails_plain_simplex_gives_the_plan(everything_is_large, monkeypatch, caplog):
    problem = car_park(6, 16, 60, 0)
    exact = solve(problem)
    everything_is_large()
    monkeypatch.setattr("controller.planning.milp.pdhg.steps.spttrf", None)
    plan = solve(problem)
    assert (plan.status, plan.power_kw) == ("optimal", exact.power_kw)
    assert "PDHG failed" in caplog.text


def test_a_large_shortage_is_near_the_least_and_is_not_called_optimal(everything_is_large):
    problem = car_park(40, 60, 15, 0, import_limit_kw=15)
    exact = solve(problem)
    everything_is_large()
    rough = solve(problem)
    least_kwh, short_kwh = (
        sum(plan.shortfall_kwh[v.id] for v in problem.vehicles) for plan in (exact, rough)
    )
    need_kwh = sum(each.target_kwh - each.energy_kwh for each in problem.vehicles)
    assert rough.status == "feasible"
    assert 0 <= (short_kwh - least_kwh) / need_kwh <= rough.gap + 1e-3 < 0.003


def test_a_large_fleet_on_a_flat_tariff_still_charges_sooner(everything_is_large):
    problem = car_park(40, 60, 15, 0, buy_per_kwh=[0.2] * 60, generation_kw=[0] * 60)
    exact = solve(problem)
    everything_is_large()
    early_kw = [sum(plan.grid_kw[:16]) for plan in (exact, solve(problem))]
    assert early_kw[1] > 0.8 * early_kw[0]


def test_a_plan_is_the_same_every_time():
    for problem in (garage(6), car_park(120, 96, 15, 0)):
        first, second = (solve(problem).model_dump(exclude={"solve_time_s"}) for _ in range(2))
        assert first == second


def test_with_no_time_at_all_cars_still_get_their_energy():
    plan = solve(car_park(30, 48, 15, 0, circuits=True), time_limit_s=0)
    assert (plan.status, plan.gap) == ("time_limit", None)
    assert max(plan.shortfall_kwh.values()) < 1e-3


def test_wherever_the_time_runs_out_the_plan_is_safe_and_its_gap_is_true(monkeypatch):
    problem = car_park(4, 24, 60, 1, sell_per_kwh=[0.2] * 24)
    optimum, plans = solve(problem).cost, []
    while not plans or plans[-1].status == "time_limit":
        # Each look at the clock takes a minute.
        monkeypatch.setattr(time, "monotonic", itertools.count(0, 60).__next__)
        plans.append(solve(problem, time_limit_s=60 * len(plans) + 30))
    bounded = [plan for plan in plans if plan.gap is not None]
    assert {plan.status for plan in bounded} == {"time_limit", "optimal"}
    assert all((plan.cost - optimum) / plan.costs.turnover <= plan.gap + 1e-4 for plan in bounded)
