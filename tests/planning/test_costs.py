"""Problems so small that the best plan can be worked out by hand."""

import pytest
from pytest import approx

from controller.planning.solver import solve
from tests.planning.scenarios import at, battery, car, problem

V2G = {"energy_kwh": 20, "target_kwh": 20, "max_discharge_kw": 10}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}


def test_charges_in_the_cheapest_slots_and_pays_for_losses():
    plan = solve(problem([0.3, 0.1, 0.2, 0.4], car(target_kwh=12, charge_efficiency=0.8)))
    assert plan.power_kw["car"] == approx((0, 10, 5, 0))
    assert (plan.status, plan.cost, plan.gap) == ("optimal", approx(2), 0)


def test_between_equal_costs_charges_sooner():
    assert solve(problem([0.2] * 4, car(target_kwh=15))).power_kw["car"] == approx((10, 5, 0, 0))


def test_cars_take_turns_without_pausing_and_the_first_to_leave_goes_first():
    cars = [car(f"car-{n}", leaves=12 - n, target_kwh=30) for n in range(3)]
    plan = solve(problem([0.2] * 12, *cars, import_limit_kw=10))
    assert [[t for t, kw in enumerate(plan.power_kw[f"car-{n}"]) if kw] for n in (2, 1, 0)] == [
        [0, 1, 2],
        [3, 4, 5],
        [6, 7, 8],
    ]


@pytest.mark.parametrize(("price_now", "power_kw"), [(0.201, 4), (0.25, 0)])
def test_a_charging_car_is_paused_only_for_a_saving_worth_having(price_now, power_kw):
    plan = solve(problem([price_now, 0.2], car(leaves=2, min_charge_kw=4, power_now_kw=10)))
    assert plan.power_kw["car"][0] == approx(power_kw)


def test_an_empty_site_buys_its_load():
    plan = solve(problem([0.1, 0.2], load_kw=[3, 5]))
    assert (plan.grid_kw, plan.cost, plan.power_kw) == ((3, 5), approx(1.3), {})


def test_generation_is_exported_up_to_the_limit_unless_that_costs_money():
    sunny = problem([0.2] * 3, sell_per_kwh=[0.1, 0, -0.1], generation_kw=[10] * 3, export_limit_kw=[4, 6, 8])
    plan = solve(sunny)
    assert (plan.grid_kw, plan.curtailed_kw) == (approx((-4, -6, 0)), approx((6, 4, 10)))


def test_a_full_battery_does_not_burn_energy_at_a_negative_price():
    plan = solve(problem([-1], export_limit_kw=0, batteries=[battery(energy_kwh=10, **LOSSY)]))
    assert (plan.power_kw["battery"], plan.cost) == ((0,), 0)


def test_selling_above_the_buy_price_earns_only_what_the_battery_can_carry():
    plan = solve(problem([0.1, 0.1], sell_per_kwh=[0.3, 0.3], batteries=[battery()]))
    assert (plan.grid_kw, plan.cost) == (approx((10, -10)), approx(-2))


@pytest.mark.parametrize(
    ("fields", "sold_kw"),
    [
        ({}, 10),
        ({"max_discharge_kw": 0}, 0),
        ({"min_kwh": 16}, 4),
        ({"wear_per_kwh": 0.06, "compensation_per_kwh": 0.03}, 10),
        ({"wear_per_kwh": 0.06, "compensation_per_kwh": 0.05}, 0),
        ({"wear_per_kwh": 0.06, **LOSSY}, 0),
    ],
)
def test_a_car_discharges_with_consent_above_its_floor_and_when_it_pays(fields, sold_kw):
    plan = solve(problem([0.4, 0.2], car(leaves=2, **V2G | fields), sell_per_kwh=[0.3, 0]))
    assert plan.power_kw["car"][0] == approx(-sold_kw)
    assert plan.costs.compensation == approx(sold_kw * fields.get("compensation_per_kwh", 0))


def test_a_car_below_its_floor_gives_nothing_back_until_it_is_above_it():
    low = car(leaves=2, energy_kwh=2, min_kwh=9, target_kwh=0, max_discharge_kw=10)
    plan = solve(problem([0.1, 2], low, sell_per_kwh=[0, 1]))
    assert plan.power_kw["car"] == approx((10, -3))


def test_a_battery_above_its_maximum_refills_only_to_it():
    plan = solve(problem([2, -1], sell_per_kwh=[1, -1], batteries=[battery(energy_kwh=14)]))
    assert plan.power_kw["battery"] == approx((-10, 6))


@pytest.mark.parametrize(("value", "power_kw"), [(0, -5), (0.15, 0), (0.25, 5)])
def test_energy_left_in_the_battery_has_a_value_that_is_not_in_the_cost(value, power_kw):
    plan = solve(problem([0.2], sell_per_kwh=[0.1], batteries=[battery(energy_kwh=5, value_per_kwh=value)]))
    assert plan.power_kw["battery"] == approx((power_kw,))
    assert plan.cost == approx(power_kw * (0.2 if power_kw > 0 else 0.1))


def test_a_price_that_rises_with_load_evens_out_the_marginal_price():
    # 0.1 + 0.02 a = 0.2 + 0.02 b, and a + b = 10.
    plan = solve(problem([0.1, 0.2], car(leaves=2), buy_rise_per_kwh_per_kw=0.01))
    assert plan.power_kw["car"] == approx((7.5, 2.5), abs=0.3)
    assert plan.cost == approx(1.875, rel=1e-3)


@pytest.mark.parametrize(
    ("fields", "power_kw", "charged_kw"),
    [({}, (5, 5), 5), ({"peak_so_far_kw": 8}, (8, 2), 0), ({"expected_peak_kw": 8}, (8, 2), 8)],
)
def test_the_demand_charge_is_on_the_peak_above_the_one_so_far(fields, power_kw, charged_kw):
    plan = solve(problem([0.1, 0.2], car(leaves=2), demand_charge_per_kw=9, **fields))
    assert plan.power_kw["car"] == approx(power_kw)
    assert (plan.costs.demand_charge, plan.peak_kw) == approx((9 * charged_kw, power_kw[0]))


def test_the_peak_is_a_quarter_hours_average_so_short_slots_may_exceed_it():
    cheap_first = problem(
        [0.1, 0.2, 0.2], car(leaves=0.25, target_kwh=0.75), slot_minutes=5, demand_charge_per_kw=9
    )
    plan = solve(cheap_first)
    assert (plan.power_kw["car"], plan.peak_kw) == (approx((9, 0, 0)), approx(3))


def test_in_mid_quarter_what_was_already_bought_counts():
    # 2 kWh of this quarter-hour's 2.5 are gone, which leaves 6 kW for its last five minutes.
    meter = {"elapsed_s": 600, "quarter_imported_kwh": 2, "peak_so_far_kw": 10, "demand_charge_per_kw": 9}
    plan = solve(problem([0.1, 0.2], car(leaves=0.5, target_kwh=2), slot_minutes=15, **meter))
    assert (plan.power_kw["car"], plan.peak_kw) == (approx((6, 6)), approx(10))


def test_a_new_month_starts_a_new_peak():
    meter = {"peak_so_far_kw": 8, "demand_charge_per_kw": 9, "month_end": at(1)}
    plan = solve(problem([0.3, 0.1, 0.1], car(leaves=3), **meter))
    assert plan.power_kw["car"] == approx((8, 1, 1))
    assert (plan.peak_kw, plan.next_peak_kw, plan.costs.demand_charge) == approx((8, 1, 9))


def test_a_stay_within_slots_gets_only_its_part_of_them():
    plan = solve(problem([0.1, 0.3, 0.2], car(arrives=0.5, leaves=2.25)))
    assert plan.power_kw["car"] == approx((5, 2.5, 2.5))
    settings_kw = [plan.power_at("car", at(hours).timestamp()) for hours in (0.2, 0.7, 1.5, 2.1, 2.5, 3.5)]
    assert settings_kw == approx([0, 10, 2.5, 10, 0, None])
    assert plan.power_at("another", at(1).timestamp()) is None


def test_a_first_slot_that_is_partly_gone_gives_only_what_is_left():
    plan = solve(problem([0.1, 0.2], car(leaves=2), elapsed_s=2700))
    assert (plan.power_kw["car"], plan.cost) == (approx((10, 7.5)), approx(1.75))
    assert plan.power_at("car", at(0.8).timestamp()) == approx(10)


def test_a_stay_beyond_the_horizon_keeps_its_target_in_reach_and_takes_cheap_hours():
    prices = [0.1, 0.3, 0.4, 0.2]
    assert solve(problem(prices, car(leaves=5, target_kwh=40))).power_kw["car"] == approx((10, 10, 0, 10))
    plan = solve(problem(prices, car(leaves=48, target_kwh=40)))
    assert (plan.power_kw["car"], plan.shortfall_kwh["car"]) == (approx((10, 0, 0, 10)), 0)


@pytest.mark.parametrize(
    ("offers", "power_kw"),
    [
        ([(40, 0.05)], (0, 0, 0)),
        ([(15, 0.05), (40, 0.25)], (10, 0, 0)),
        ([(40, 0.1)], (10, 0, 0)),
        ([], (10, 5, 10)),
    ],
    ids=["cheaper later", "partly cheaper later", "an equal price is taken now", "nothing later"],
)
def test_a_stay_beyond_the_horizon_is_compared_with_what_is_offered_later(offers, power_kw):
    later = [{"energy_kwh": kwh, "per_kwh": price} for kwh, price in offers]
    plan = solve(problem([0.1, 0.3, 0.2], car(leaves=48, target_kwh=25, after_horizon=later)))
    assert (plan.power_kw["car"], plan.shortfall_kwh["car"]) == (approx(power_kw), 0)


def test_what_is_not_offered_later_is_reported_as_short():
    long_stay = car(leaves=48, target_kwh=25, after_horizon=[{"energy_kwh": 5, "per_kwh": 0.1}])
    assert solve(problem([0.3], long_stay)).shortfall_kwh["car"] == approx(10)


def test_cars_outside_the_horizon_get_nothing():
    plan = solve(problem([0.1], car("gone", -2, -1), car("later", 5, 9)))
    assert plan.power_kw == {"gone": (0,), "later": (0,)}
    assert plan.shortfall_kwh == {"gone": 10, "later": 0}


@pytest.mark.parametrize(("worth", "power_kw"), [(0.1, (0, 0, 10)), (1, (6, 0, 4))])
def test_a_milestone_is_met_when_it_is_worth_more_than_the_wait_saves(worth, power_kw):
    milestone = {"by": at(1.5), "energy_kwh": 6, "shortfall_per_kwh": worth}
    plan = solve(problem([0.3, 0.4, 0.1], car(leaves=3, milestones=[milestone])))
    assert plan.power_kw["car"] == approx(power_kw)


def test_a_milestone_within_a_slot_counts_the_part_before_it():
    milestone = {"by": at(0.5), "energy_kwh": 3, "shortfall_per_kwh": 1}
    assert solve(problem([0.3, 0.1], car(leaves=2, milestones=[milestone]))).power_kw["car"] == approx((6, 4))
