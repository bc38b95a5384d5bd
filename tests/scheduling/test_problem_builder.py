from datetime import datetime
from itertools import pairwise

import pytest

from controller.scheduling.problem_builder import is_expected
from controller.series.series import Series
from simulators.plant.results import results
from simulators.scenarios.scenario import CarBattery
from tests.forecast.habits import days_of
from tests.scheduling.planned import planned, records
from tests.sites import HOUR, NOON, battery, car, chargers, make_site, scenario

BERLIN = {"timezone": "Europe/Berlin"}
HOURLY = {"control": {"slot_minutes": 60}}


def first_problem(site, *visits, **more):
    return planned(site, scenario(*visits, seconds=2, **more))[1].problems[0]


def berlin(*moment, fold=0):
    return datetime(*moment, tzinfo=make_site(**BERLIN).zone, fold=fold).timestamp()


def test_a_car_is_planned_under_its_session_id_with_its_wiring_and_limits():
    site = make_site(
        chargers("A", wiring="L2", circuit="row", step_a=1), circuits=[{"id": "row", "limit_a": 20}]
    )
    run, planner = planned(site, scenario(car("A", 5), seconds=2))
    (vehicle,) = planner.problems[0].vehicles
    assert vehicle.id == run.controller.sessions.open["A"].id
    assert (vehicle.wiring, vehicle.circuit, vehicle.target_kwh, vehicle.milestones) == ("L2", "row", 5, ())
    assert (vehicle.min_charge_kw, vehicle.step_kw, vehicle.max_charge_kw) == pytest.approx(
        (1.38, 0.23, 3.68)
    )


@pytest.mark.parametrize(
    ("consent", "soc_percent", "lowest_percent"), [(True, 60, 50), (None, 60, 60), (True, 40, 40)]
)
def test_v2g_needs_consent_and_stops_at_the_floor(consent, soc_percent, lowest_percent):
    dear = {"from": "12:00", "to": "13:00", "buy_per_kwh": 2, "sell_per_kwh": 1.9}
    site = make_site(chargers("V", max_kw=10, max_discharge_kw=10), tariff={"periods": [dear]})
    visit = car("V", 4, pack=CarBattery(40, soc_percent), min_soc_percent=50, discharge_allowed=consent)
    charges = []
    run, _ = planned(
        site,
        scenario(visit, seconds=2 * HOUR - 1),
        each_cycle=lambda plant, _: charges.append(plant.chargers["V"].soc_percent),
    )
    assert min(charges) == pytest.approx(lowest_percent, abs=0.3)
    assert run.delivered_kwh["V"] == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize(("day", "slots"), [((2026, 3, 29), 92), ((2026, 10, 25), 100)])
def test_prices_fall_in_the_right_slots_on_the_days_when_the_clock_changes(day, slots):
    sunday = {"days": ["sun"], "buy_per_kwh": 0.1}
    site = make_site(tariff={"periods": [sunday]}, control={"horizon_hours": 30}, **BERLIN)
    start = berlin(*day)
    problem = first_problem(site, car("A", start=start), start=start)
    assert problem.buy_per_kwh == (0.1,) * slots + (0.2,) * (120 - slots)


@pytest.mark.parametrize(
    ("day", "fold", "hours"),
    [((2026, 3, 29), 0, 1.5), ((2026, 10, 25), 0, 1.5), ((2026, 10, 25), 1, 2.5)],
    ids=["missing", "repeated, first", "repeated, second"],
)
def test_a_car_that_leaves_in_the_missing_or_repeated_hour_is_served(day, fold, hours):
    start, leaves = berlin(*day, 1), berlin(*day, 2, 30, fold=fold)
    site = make_site(tariff={"demand_charge_per_kw": 10}, **BERLIN)
    visit = car("A", 12, (leaves - start) / HOUR, start=start)
    run, planner = planned(site, scenario(visit, seconds=leaves - start, start=start))
    assert planner.plans[0].peak_kw == pytest.approx(12 / hours, rel=0.03)
    assert run.delivered_kwh["A"] == pytest.approx(12, abs=0.05)


def test_a_car_that_leaves_after_the_last_known_price_is_charged_on_estimates():
    midnight, start = NOON + 12 * HOUR, NOON + 10 * HOUR
    nights_are_cheap = [0.05 if 1 <= hour % 24 < 5 else 0.3 for hour in range(72)]
    market = Series.between([midnight + HOUR * hour for hour in range(-72, 1)], nights_are_cheap)
    visit = car("A", 30, stay_h=9, start=start)
    run, _ = planned(make_site(**HOURLY), scenario(visit, seconds=9 * HOUR, start=start, market=market), 300)
    assert run.delivered_kwh["A"] == pytest.approx(30, abs=0.05)
    assert all(cycle.drawn_kw["A"] == 0 for cycle in run.between(0, 3 * HOUR - 1))
    assert run.controller.forecaster.prices.buy_sell([midnight, midnight + HOUR]).estimated.all()


def test_the_past_gives_milestones_expected_cars_and_a_peak():
    past = records(days_of(at_hour=14, asked_kwh=20, stated_hours=6, need_kwh=12, hours=4))
    site = make_site(tariff={"demand_charge_per_kw": 10})
    problem = first_problem(site, car("A", 20, stay_h=6), past_sessions=past)
    real, coming = problem.vehicles
    assert (is_expected(real.id), is_expected(coming.id)) == (False, True)
    assert (real.target_kwh, real.shortfall_per_kwh) == (pytest.approx(12), None)
    assert real.milestones[0].by.timestamp() == NOON + 4 * HOUR
    assert coming.target_kwh / coming.max_charge_kw == pytest.approx(12 / 11.04, abs=0.001)
    assert coming.shortfall_per_kwh > max(problem.buy_per_kwh)
    assert 15 < problem.expected_peak_kw < 20


def test_a_problem_too_large_for_milestones_takes_drivers_at_their_word(monkeypatch):
    monkeypatch.setattr("controller.scheduling.problem_limits.MAX_STAY_SLOTS", 100)
    past = records(days_of(asked_kwh=20, stated_hours=6, need_kwh=12))
    (vehicle,) = first_problem(make_site(), car("A", 20, stay_h=6), past_sessions=past).vehicles
    assert (vehicle.target_kwh, vehicle.milestones) == (20, ())


def test_with_a_battery_a_busy_day_is_planned_for_too():
    past = records(days_of(at_hour=18))
    (coming,) = first_problem(make_site(batteries=[battery()]), past_sessions=past).vehicles
    (busy,) = coming.milestones
    assert busy.energy_kwh > 1.5 * coming.target_kwh
    assert busy.shortfall_per_kwh < coming.shortfall_per_kwh


def test_a_baseline_is_told_nothing_that_was_learned():
    past = records(days_of(at_hour=14, asked_kwh=20, stated_hours=6, need_kwh=12))
    site = make_site(tariff={"demand_charge_per_kw": 10}, control={"strategy": "least-laxity"})
    problem = first_problem(site, car("A", 20, stay_h=6), past_sessions=past)
    assert [(each.target_kwh, each.milestones) for each in problem.vehicles] == [(20, ())]
    assert problem.expected_peak_kw == 0


def test_the_last_evening_of_a_month_knows_the_next_month_s_aim():
    start = datetime.fromisoformat("2026-06-30T20:00Z").timestamp()
    past = records(days_of(before=start - 20 * HOUR))
    site = make_site(tariff={"demand_charge_per_kw": 10}, batteries=[battery(capacity_kwh=1)])
    problem = first_problem(site, start=start, past_sessions=past)
    assert problem.month_end.timestamp() == start + 4 * HOUR
    assert problem.next_expected_peak_kw > 6


def test_a_car_called_expected_is_still_a_real_one():
    assert not is_expected(first_problem(make_site(chargers("expected 1")), car("expected 1")).vehicles[0].id)


THURSDAY = NOON + 54 * HOUR
CHEAP_WEEKEND = {"buy_per_kwh": 0.3, "periods": [{"days": "weekends", "buy_per_kwh": 0.1}]}


def long_stays(site, ids="A", **more):
    """Each needs 40 kWh, from Thursday 18:00 until Saturday 18:00."""
    visits = [car(id_, 40, stay_h=48, start=THURSDAY) for id_ in ids]
    run, _ = planned(site, scenario(*visits, seconds=48 * HOUR, start=THURSDAY, **more), 900)
    assert list(run.delivered_kwh.values()) == pytest.approx([40] * len(ids), abs=0.5)
    return results(run.plant)


def test_a_stay_that_outlasts_the_horizon_waits_for_its_cheap_day():
    assert long_stays(make_site(tariff=CHEAP_WEEKEND, **HOURLY)).energy_cost == pytest.approx(4, abs=0.1)


def test_long_stays_do_not_all_wait_for_hours_that_cannot_hold_them():
    tables = {"grid": {"import_limit_kw": 6}, "control": {"slot_minutes": 60, "horizon_hours": 6}}
    site = make_site(chargers(*"ABCD", max_kw=11), tariff=CHEAP_WEEKEND, **tables)
    assert long_stays(site, "ABCD").energy_cost < 0.3 * 160 - 0.2 * 50


def bought_in_first_plan_kwh(site, **more):
    visit = car("A", 40, stay_h=48, start=THURSDAY)
    plan = planned(site, scenario(visit, seconds=2, start=THURSDAY, **more))[1].plans[0]
    return sum(sum(kw) for id_, kw in plan.power_kw.items() if not is_expected(id_))


@pytest.mark.parametrize(("weekend_price", "bought_kwh"), [(0.1, 0), (0.295, 40)])
def test_a_long_stay_waits_for_an_estimated_price_only_if_it_is_clearly_lower(weekend_price, bought_kwh):
    edges = [THURSDAY + HOUR * hour for hour in range(-21 * 24, 7)]
    prices = [weekend_price if (each // (24 * HOUR) + 3) % 7 >= 5 else 0.3 for each in edges[:-1]]
    market = Series.between(edges, prices)
    assert bought_in_first_plan_kwh(make_site(**HOURLY), market=market) == pytest.approx(bought_kwh, abs=0.1)


def test_a_long_stay_waits_also_where_such_drivers_are_known():
    past = records(days_of(cars=1, at_hour=18, asked_kwh=40, stated_hours=48, need_kwh=30, hours=46))
    site = make_site(tariff=CHEAP_WEEKEND, **HOURLY)
    assert bought_in_first_plan_kwh(site, past_sessions=past) == 0


def test_a_long_stay_is_spread_evenly_under_a_demand_charge():
    site = make_site(chargers("A", max_kw=11), tariff={"demand_charge_per_kw": 10}, **HOURLY)
    assert bought_in_first_plan_kwh(site) == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize("ripple", [(0, 0.0002), (0, 0.02), (0.003, 0.002, 0.001, 0)], ids=str)
def test_a_car_runs_on_through_small_ripples_in_the_price(ripple):
    prices = [0.25 + ripple[n % len(ripple)] for n in range(120)]
    market = Series.between([NOON + 900 * n for n in range(121)], prices)
    visit = car("A", 15, stay_h=5)
    run, _ = planned(
        make_site(control={"horizon_hours": 6}), scenario(visit, seconds=5 * HOUR, market=market)
    )
    is_on = [False] + [cycle.set_kw["A"] > 0 for cycle in run.cycles]
    assert sum(now > before for before, now in pairwise(is_on)) == 1
    assert run.delivered_kwh["A"] == pytest.approx(15, abs=0.2)


@pytest.mark.parametrize(
    ("asked_kwh", "stays"),
    [(None, []), (15, []), (None, days_of(5, cars=1, hours=12)), (None, days_of(1, cars=40, hours=12))],
    ids=["nothing known", "only an energy", "a handful of long stays", "one day of long stays"],
)
def test_a_driver_who_gave_no_departure_does_not_wait_on_a_guess(asked_kwh, stays):
    site = make_site(tariff={"periods": [{"from": "16:00", "to": "22:00", "buy_per_kwh": 0.05}]}, **HOURLY)
    visit = car("A", 15, requested_kwh=asked_kwh, stated_departure=None)
    run, _ = planned(site, scenario(visit, seconds=2 * HOUR, past_sessions=records(stays)), 300)
    assert run.delivered_kwh["A"] == pytest.approx(15, abs=0.1)


@pytest.mark.parametrize(("hours", "power_kw"), [(12, 0), (1e-1, 11.04)], ids=["all stayed long", "outlived"])
def test_a_driver_who_gave_no_departure_waits_only_as_far_as_the_records_go(hours, power_kw):
    site = make_site(tariff={"periods": [{"from": "16:00", "to": "22:00", "buy_per_kwh": 0.05}]}, **HOURLY)
    visit = car("A", 60, stay_h=12, requested_kwh=None, stated_departure=None)
    past = records(days_of(at_hour=12, hours=hours))
    run, _ = planned(site, scenario(visit, seconds=1.5 * HOUR, past_sessions=past), 300)
    assert run.cycles[-2].drawn_kw["A"] == pytest.approx(power_kw, abs=0.1)


def test_under_a_demand_charge_an_unknown_driver_is_charged_without_waiting_at_a_low_power():
    tariff = {"demand_charge_per_kw": 10, "periods": [{"from": "16:00", "to": "22:00", "buy_per_kwh": 0.05}]}
    visit = car("A", 15, stay_h=5, requested_kwh=None, stated_departure=None)
    run, _ = planned(
        make_site(tariff=tariff, control={"horizon_hours": 10}), scenario(visit, seconds=4 * HOUR), 300
    )
    assert run.delivered_kwh["A"] == pytest.approx(15, abs=0.1)
    assert results(run.plant).peak_kw < 5
