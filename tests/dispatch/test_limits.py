"""Dispatch holds the limits, with no plan, whatever the load and the cars do."""

import pytest
from pytest import approx

from controller.devices.readings import ChargerReading, ChargerState
from controller.dispatch.ev_response import follow_reading
from controller.dispatch.reasons import Reason, Why
from controller.site.outside_limits import OutsideLimit
from simulators.scenarios.faults import Fault
from simulators.scenarios.scenario import CarBattery, OtherLoad
from tests.control.rig import run
from tests.sites import HOUR, NOON, battery, car, chargers, make_site, meter, pv, scenario, steps

KW_PER_A = 0.69
FIVE = [car(id_) for id_ in "ABCDE"]


def on_fuse(limit_a, *groups, metered=False):
    circuit = {"id": "fuse", "limit_a": limit_a} | ({"meter": meter(15023)} if metered else {})
    return make_site(*({**group, "circuit": "fuse"} for group in groups), circuits=[circuit])


def test_the_connection_is_filled_and_a_load_step_is_answered_in_the_next_cycle():
    record = run(make_site(), scenario(*FIVE, load=[(0, 0), (120, 25), (240, 0)]))
    assert all(38 < each.grid_kw <= 40 for each in record.between(15, 119))
    assert sum(record.at(120).set_kw.values()) <= 15
    assert record.longest_excess_s <= 3
    assert all(38 < each.grid_kw <= 40 for each in record.between(280))


def test_a_charger_gets_nothing_or_at_least_its_minimum_in_whole_steps():
    site = make_site(chargers(*"ABCDE", step_a=1))
    record = run(site, scenario(*FIVE, load=[(10 * n, 0.9 * n) for n in range(45)]))
    amperes = {round(kw / KW_PER_A, 6) for each in record.cycles for kw in each.set_kw.values()}
    assert {0, 6, 7, 12} <= amperes <= {0, *range(6, 17)}


def test_many_cars_that_start_together_and_draw_late_overload_nothing():
    ids = [f"C{n}" for n in range(20)]
    record = run(make_site(chargers(*ids)), scenario(*(car(id_, start_delay_s=20) for id_ in ids)))
    assert record.longest_excess_s == 0
    assert record.at(40).grid_kw > 38


def test_26_a_on_a_24_a_fuse_trims_the_car_and_does_not_stop_it():
    kettle = OtherLoad(steps((0, 0), (60, 10 * KW_PER_A)), circuit="fuse")
    record = run(on_fuse(24, chargers("A"), metered=True), scenario(car("A"), loads=(kettle,)))
    assert record.at(59).set_kw["A"] == approx(16 * KW_PER_A)
    assert all(13 <= each.set_kw["A"] / KW_PER_A <= 14 for each in record.between(60))
    assert record.at(70).reasons["A"].why is Why.HELD_BY_CIRCUIT


def test_only_chargers_on_the_overloaded_line_are_cut_whatever_their_rotation():
    groups = [chargers("on-L1"), chargers("on-L2", wiring="L2-L3-L1"), chargers("on-L3", wiring="L3-L1-L2")]
    cars = [car(id_, phases=1) for id_ in ("on-L1", "on-L2", "on-L3")]
    oven = OtherLoad(steps((0, 0), (200, 40 * 0.23)), circuit="fuse", wiring="L3")
    record = run(on_fuse(50, *groups, metered=True), scenario(*cars, loads=(oven,)))
    for each in record.between(204):
        assert [each.drawn_kw[id_] / 0.23 for id_ in ("on-L1", "on-L2", "on-L3")] == approx(
            [16, 16, 9.5], abs=0.3
        )
    assert record.at(210).reasons["on-L3"] == Reason(Why.HELD_BY_CIRCUIT, "fuse, L3")


def test_line_to_line_chargers_fill_a_circuit_by_their_phasors():
    groups = [
        chargers(id_, wiring=wiring, max_a=32)
        for id_, wiring in zip("ABC", ("L1-L2", "L2-L3", "L3-L1"), strict=True)
    ]
    # Two 32 A loads that share a line put 55.4 A on it, not 64 A.
    record = run(on_fuse(56, *groups), scenario(car("A"), car("B"), car("C"), seconds=30))
    assert record.plant.currents_a("fuse") == approx([55.43] * 3, abs=0.01)


def test_the_main_fuse_holds_with_a_battery_and_an_uneven_load():
    site = make_site(grid={"limit_a": 35}, batteries=[battery()], generators=[pv()])
    oven = OtherLoad(steps((0, 0), (100, 4.6)), wiring="L2")
    record = run(site, scenario(*FIVE, loads=(oven,), generation_kw={"pv": steps((0, 10), (200, 0))}))
    assert record.longest_excess_s <= 4
    assert 33 < max(record.plant.currents_a("grid")) <= 35


def test_two_cars_with_room_for_one_take_fair_turns():
    cars = [car(id_, stay_h=4) for id_ in "AB"]
    record = run(on_fuse(11, chargers("A", "B")), scenario(*cars, seconds=4 * HOUR), step_s=10)
    assert record.longest_excess_s == 0
    assert record.delivered_kwh["A"] == approx(record.delivered_kwh["B"], rel=0.2)
    assert sum(record.delivered_kwh.values()) > 0.98 * 4 * 11 * KW_PER_A
    assert 2 <= record.pauses("A") <= 8


def test_a_load_that_keeps_switching_pauses_a_car_only_so_often():
    load = [(30 * n, 38 * (n % 2)) for n in range(120)]
    record = run(make_site(chargers("A")), scenario(car("A"), seconds=HOUR, load=load), step_s=5)
    assert 3 <= record.pauses("A") <= 12


def test_the_car_that_must_leave_first_is_served_first():
    cars = [car("A", 20, stay_h=8), car("B", 20, stay_h=1.85), car("C", 20, stay_h=5)]
    record = run(make_site(grid={"import_limit_kw": 16}), scenario(*cars, seconds=60))
    assert [record.at(30).drawn_kw[id_] for id_ in "ABC"] == approx([0, 11.04, 4.8])


def test_a_charger_that_must_not_be_interrupted_is_stopped_last():
    site = make_site(chargers("A", interruptible=False), chargers("B"), grid={"import_limit_kw": 6})
    record = run(site, scenario(car("A", 5, stay_h=9), car("B", after_s=60)))
    assert all(each.drawn_kw["A"] > 4 for each in record.between(10))


@pytest.mark.parametrize(
    ("traits", "takes_kw"),
    [
        ({"uptake": 0.65}, 7.18),
        ({"phases": 1}, 3.68),
        ({"pack": CarBattery(2000, 95, is_reported=False)}, 2.76),
    ],
    ids=["takes 65 %", "one phase of three", "tapers"],
)
def test_what_a_car_leaves_goes_to_others_with_no_downward_spiral(traits, takes_kw):
    cars = [car("A", stay_h=1, **traits), car("B", 20, stay_h=8)]
    record = run(make_site(grid={"import_limit_kw": 14}), scenario(*cars, seconds=900))
    assert record.longest_excess_s == 0
    for each in record.between(120):
        assert each.drawn_kw["A"] == approx(takes_kw, abs=0.1)
        assert each.grid_kw > 13.4


def test_a_car_that_takes_more_than_its_offer_is_allowed_for():
    cars = [car(id_, uptake=1.1) for id_ in "ABC"]
    record = run(on_fuse(32, chargers(*"ABC")), scenario(*cars))
    assert record.longest_excess_s <= 4
    assert 31 < max(record.plant.currents_a("fuse")) <= 32.01


@pytest.mark.parametrize(("naps", "wakes_up"), [(2, True), (9, False)])
def test_a_car_that_fell_asleep_is_woken_or_reported(naps, wakes_up):
    script = scenario(car("A", sleeps_for=naps), seconds=1500, load=[(0, 0), (60, 39), (90, 0)])
    record = run(make_site(chargers("A")), script)
    assert (record.cycles[-1].drawn_kw["A"] > 0) == wakes_up
    assert (("car-asleep", "A") in record.cycles[-1].alarms) != wakes_up
    assert record.pauses("A") <= 4
    assert record.controller.sessions.open["A"].delivered_kwh == approx(record.delivered_kwh["A"], abs=0.01)


@pytest.mark.parametrize(("offer_kw", "is_idle"), [(0.05, False), (1, True)])
def test_a_car_is_idle_only_if_its_offer_is_large_enough_to_show(offer_kw, is_idle):
    charger, uptake = make_site(chargers("A", max_kw=11)).chargers["A"], None
    for tick in range(200):
        uptake = follow_reading(uptake, charger, ChargerReading(ChargerState.CHARGING, 0.05), "car", tick)
        uptake.note_offer(offer_kw, offer_kw)
    assert uptake.is_idle == is_idle


@pytest.mark.parametrize("lag_s", [8, 30, 60])
@pytest.mark.parametrize("is_told", [False, True])
def test_setpoints_settle_behind_a_meter_that_lags(lag_s, is_told):
    site = make_site(grid={"meter": meter(lag_s=lag_s * is_told)})
    lag = Fault(kind="lag", device="grid", delay_s=lag_s)
    cars = [car(id_, stay_h=2 + n, after_s=100) for n, id_ in enumerate("ABCDE")]
    record = run(site, scenario(*cars, seconds=1200, load=[(0, 5), (400, 17), (800, 5)], faults=(lag,)))
    assert max(each.grid_kw for each in record.between(0, 399) + record.between(405 + lag_s)) <= 40
    assert min(each.grid_kw for each in record.between(405 + lag_s, 799)) > 38
    assert min(each.grid_kw for each in record.between(805 + 2 * lag_s)) > 38


def test_grid_pv_and_battery_together_serve_cars_that_want_more():
    ids = [f"C{n}" for n in range(10)]
    site = make_site(chargers(*ids), batteries=[battery()], generators=[pv()])
    record = run(site, scenario(*map(car, ids), generation_kw={"pv": steps((0, 30))}, seconds=120))
    assert sum(record.at(30).drawn_kw[id_] for id_ in ids) > 0.98 * (40 + 30 + 20)
    assert max(each.grid_kw for each in record.cycles) <= 40


def test_surplus_goes_to_the_battery_and_only_the_rest_is_curtailed():
    site = make_site(batteries=[battery()], generators=[pv()])
    record = run(site, scenario(generation_kw={"pv": steps((0, 0), (60, 50))}, load=[(0, 5), (200, 0)]))
    assert record.longest_excess_s <= 2
    assert record.at(190).drawn_kw["battery"] == approx(20)
    assert record.at(190).grid_kw == approx(-19.8, abs=0.15)
    assert record.at(300).grid_kw == approx(-19.8, abs=0.15)


def test_with_no_export_at_all_pv_still_takes_over_from_the_battery_at_dawn():
    site = make_site(grid={"export_limit_kw": 0}, batteries=[battery()], generators=[pv()])
    record = run(site, scenario(generation_kw={"pv": steps((0, 0), (60, 25))}, load=[(0, 10)]))
    assert record.at(50).drawn_kw["battery"] == approx(-10)
    assert record.at(200).drawn_kw["pv"] == approx(25)
    assert record.longest_excess_s <= 2


@pytest.mark.parametrize("share", [0.25, 0])
def test_the_setpoint_follows_a_bms_at_once(share):
    site = make_site(batteries=[battery()], grid={"import_limit_kw": 20})
    record = run(site, scenario(*FIVE, bms_share={"battery": steps((100, share))}, seconds=200))
    assert record.at(99).set_kw["battery"] == approx(-20, abs=0.2)
    assert record.at(100).set_kw["battery"] == approx(-20 * share)
    assert record.longest_excess_s <= 3
    assert (("device-fault", "battery") in record.at(101).alarms) == (share == 0)


def test_the_battery_stays_inside_its_band():
    site = make_site(batteries=[battery(capacity_kwh=5, min_soc_percent=20)])
    record = run(site, scenario(load=[(0, 30)], seconds=900))
    assert record.plant.batteries[0].soc_percent == approx(20, abs=0.1)


def test_a_ramp_rate_holds_until_a_limit_needs_more():
    site = make_site(batteries=[battery(ramp_kw_per_minute=6)])
    record = run(site, scenario(load=[(0, 10), (200, 58)], seconds=210))
    assert record.at(50).set_kw["battery"] == approx(-5, abs=0.2)
    assert record.at(201).set_kw["battery"] <= -18


def test_an_outside_limit_is_kept_from_its_first_second_to_its_last():
    limit = OutsideLimit(NOON + 100, NOON + 300, "grid operator", import_kw=10)
    record = run(make_site(), scenario(*FIVE, limits=(limit,)))
    assert record.longest_excess_s == 0
    assert all(9 < each.grid_kw <= 10 for each in record.between(100, 300))
    assert record.at(320).grid_kw > 38


def test_a_load_that_nothing_can_relieve_is_an_alarm():
    record = run(make_site(), scenario(car("A"), load=[(0, 45)], seconds=30))
    assert record.at(20).alarms == {("over-limit", "grid")}
    assert record.at(20).set_kw["A"] == 0


def test_other_load_on_a_metered_circuit_counts_on_the_circuits_that_feed_it():
    circuits = [
        {"id": "deck", "limit_a": 32},
        {"id": "row", "parent": "deck", "limit_a": 32, "meter": meter(15023)},
    ]
    site = make_site(chargers("A", circuit="row"), chargers("B", circuit="deck"), circuits=circuits)
    kettle = OtherLoad(steps((0, 0), (60, 10 * KW_PER_A)), circuit="row")
    record = run(site, scenario(car("A"), car("B"), loads=(kettle,), seconds=90))
    assert record.plant.currents_a("deck") == approx([32] * 3, abs=0.1)
