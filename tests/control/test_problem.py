from datetime import datetime

import pytest

from controller.control.problem import is_expected
from controller.series.series import Series
from simulators.scenario import Pack
from tests.control.planned import planned, records
from tests.forecast.habits import days_of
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
    visit = car("V", 4, pack=Pack(40, soc_percent), min_soc_percent=50, discharge_allowed=consent)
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
    monkeypatch.setattr("controller.control.problem_limits.MAX_STAY_SLOTS", 100)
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
