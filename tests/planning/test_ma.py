from pytest import approx

from controller.planning.solver import solve
from tests.planning.scenarios import battery, car, problem


def test_a_car_follows_generation_whatever_the_price():
    plan = solve(problem([-1, 9, 9, -1], car(), generation_kw=[0, 4, 6, 0]), "ma")
    assert plan.power_kw["car"] == approx((0, 4, 6, 0))


def test_surplus_goes_into_a_car_beyond_its_target_rather_than_out_or_to_waste():
    plan = solve(problem([0.1] * 2, car(leaves=2, max_kwh=18), generation_kw=[10, 10]), "ma")
    assert sum(plan.power_kw["car"]) == approx(18)
    assert (sum(plan.grid_kw), sum(plan.curtailed_kw)) == approx((-2, 0), abs=1e-6)


def test_the_battery_carries_wind_over_to_a_car_that_comes_later():
    plan = solve(
        problem([0.1] * 2, car(arrives=1, leaves=2), generation_kw=[10, 0], batteries=[battery()]), "ma"
    )
    assert (plan.power_kw["battery"], plan.grid_kw) == (approx((10, -10)), approx((0, 0)))


def test_a_full_battery_is_not_cycled_to_burn_a_surplus():
    lossy = battery(energy_kwh=10, charge_efficiency=0.9, discharge_efficiency=0.9)
    assert solve(problem([0.1] * 4, generation_kw=[5] * 4, batteries=[lossy]), "ma").grid_kw == approx(
        [-5] * 4
    )


def test_what_must_be_imported_is_spread_level():
    assert solve(problem([0.1, 0.2, 0.3, 0.4], car()), "ma").grid_kw == approx([2.5] * 4)


def test_the_grid_and_the_battery_keep_to_their_ramps():
    ramped = problem(
        [0.1] * 3,
        car(arrives=2, leaves=3),
        batteries=[battery(ramp_kw_per_minute=1 / 60, power_now_kw=0, energy_kwh=10)],
        grid_ramp_kw_per_minute=10 / 60,
    )
    plan = solve(ramped, "ma")
    # A kW more in the last hour takes a kW exported in the one before, which gains nothing.
    assert sum(map(abs, plan.grid_kw)) == approx(9)
    assert plan.ramp_excess_kw == 0


def test_no_car_discharges():
    giver = car(leaves=1, energy_kwh=30, max_discharge_kw=10)
    assert solve(problem([0.1], giver, load_kw=[5]), "ma").grid_kw == approx((5,))
