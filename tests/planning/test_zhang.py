import math

import numpy as np
import pytest
from pytest import approx

from controller.planning.methods.cells import grid_kw
from controller.planning.methods.dual import MAX_STEPS, by_decomposition, decompose
from controller.planning.replay import Replay
from controller.planning.solver import solve
from controller.planning.stays import Stays
from tests.planning.scenarios import battery, car, problem

BAND = 0.06
"""The central model takes the parabola as chords this far apart, and is indifferent along one."""


def test_the_import_is_levelled_around_the_pv():
    plan = solve(problem([0.15] * 4, car(target_kwh=18), generation_kw=[0, 2, 4, 0]), "zhang")
    assert plan.grid_kw == approx([3] * 4, rel=BAND)


def test_room_is_left_for_a_car_that_is_expected():
    plan = solve(problem([0.15] * 4, car(), car("expected", arrives=2)), "zhang")
    assert plan.power_kw["car"][:2] == approx((5, 5), rel=BAND)


@pytest.mark.parametrize(("percent", "cheap_kw"), [(100, 7.5), (500, 5.5)])
def test_the_setting_weighs_a_level_import_against_the_tariff(percent, cheap_kw):
    settings = {"zhang": {"price_rise_percent": percent}}
    plan = solve(problem([0.1, 0.3], car(leaves=2), import_limit_kw=10, settings=settings), "zhang")
    # The two marginal prices meet: 0.1 + 2 a x = 0.3 + 2 a (10 - x), with a = 0.02 for each 100 %.
    assert plan.grid_kw[0] == approx(cheap_kw, rel=BAND)
    assert plan.cost == approx(0.1 * plan.grid_kw[0] + 0.3 * plan.grid_kw[1])


def test_the_decomposition_finds_the_level_by_hand():
    stays = Stays(problem([0.15] * 4, car("a", leaves=2, target_kwh=8), car("b"), generation_kw=[0, 2, 4, 0]))
    assert grid_kw(stays, decompose(stays).cell_kw) == approx([3] * 4, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_the_decomposition_agrees_with_the_central_solution(seed):
    rng = np.random.default_rng(seed)
    stays_h = [(rng.uniform(0, 3), rng.uniform(5, 8)) for _ in range(rng.integers(1, 12))]
    cars = [car(f"car-{n}", *each, target_kwh=rng.uniform(1, 12)) for n, each in enumerate(stays_h)]
    park = problem(
        [0.15] * 16,
        *cars,
        slot_minutes=30,
        buy_rise_per_kwh_per_kw=0.004,
        generation_kw=rng.uniform(0, 8, 16).tolist(),
        import_limit_kw=np.where(np.arange(16) == 8, 0.5, 100).tolist(),
        export_limit_kw=0,
    )
    stays = Stays(park)
    agreement, central = decompose(stays), solve(park, "zhang")
    replay = Replay(park, stays.averages(agreement.cell_kw), None)
    assert agreement.steps < MAX_STEPS
    assert replay.grid_kw[8] <= 0.5001
    assert max(map(replay.shortfall_kwh, replay.visits)) < 1e-4
    assert replay.costs().total == approx(central.cost, rel=1e-3, abs=1e-3)


def test_prices_that_never_settle_still_end_in_a_safe_plan():
    stays = Stays(problem([0.15], car("a", leaves=1), car("b", leaves=1), import_limit_kw=8))
    assert by_decomposition(stays, math.inf).power_kw.sum() == approx(8)


def test_the_decomposition_refuses_a_battery():
    with pytest.raises(ValueError, match="no battery"):
        decompose(Stays(problem([0.15], batteries=[battery()])))
