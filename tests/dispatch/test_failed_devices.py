"""Devices that fail, seen from the control cycle."""

import pytest
from pytest import approx

from simulators.scenarios.faults import Fault
from tests.control.rig import run
from tests.sites import battery, car, chargers, make_site, pv, scenario, steps

FIVE = [car(id_) for id_ in "ABCDE"]


def fault(kind, device, after_s=100, lasts_s=200, **more):
    return (Fault(kind=kind, device=device, after_s=after_s, lasts_s=lasts_s, **more),)


@pytest.mark.parametrize(
    ("kind", "alarm"),
    [("silence", "meter-unknown"), ("garbage", "meter-unknown"), ("frozen", "meter-frozen")],
)
def test_a_lost_meter_gives_safe_setpoints_within_seconds_while_the_load_rises(kind, alarm):
    site = make_site(grid={"reserve_kw": 30})
    record = run(site, scenario(*FIVE, load=[(0, 5), (101, 28)], faults=fault(kind, "grid")))
    assert all(sum(each.set_kw.values()) <= 10 for each in record.between(105, 299))
    assert (alarm, "grid") in record.at(105).alarms
    assert record.at(200).grid_kw > 36
    assert not record.plant.judge.violations
    assert record.at(330).grid_kw > 39
    assert not record.at(330).alarms


def test_with_no_reserve_given_a_lost_meter_stops_the_chargers():
    record = run(make_site(), scenario(*FIVE, faults=fault("silence", "grid")))
    assert sum(record.at(105).set_kw.values()) == 0


@pytest.mark.parametrize("device", ["grid", "pv", "battery", "A", "E"])
def test_one_failed_read_raises_no_setpoint_and_the_rest_carry_on(device):
    ids = list("ABCDEFG")
    site = make_site(chargers(*ids), grid={"reserve_kw": 2}, batteries=[battery()], generators=[pv()])
    script = scenario(
        *map(car, ids), load=[(0, 15)], generation_kw={"pv": steps((0, 10))}, faults=fault("garbage", device)
    )
    record = run(site, script)
    before = record.at(99).set_kw
    for each in record.between(100, 150):
        assert all(abs(each.set_kw[id_]) <= abs(before[id_]) + 1e-6 for id_ in before), each
    assert sum(record.at(200).drawn_kw[id_] for id_ in ids) > 30
    assert record.longest_excess_s <= 3


def test_a_silent_charger_keeps_its_place_on_the_circuit_until_its_timer_has_run_out():
    site = make_site(chargers("A", "B", circuit="c"), circuits=[{"id": "c", "limit_a": 16}])
    record = run(site, scenario(car("A", stay_h=1), car("B", 5, stay_h=9), faults=fault("silence", "A")))
    assert record.longest_excess_s == 0
    assert record.at(140).drawn_kw["B"] == 0
    assert record.at(175).drawn_kw["B"] == approx(11.04)


def test_a_site_runs_without_a_device_that_is_off_at_the_start_and_takes_it_in_later():
    site = make_site(batteries=[battery()], grid={"import_limit_kw": 20})
    record = run(site, scenario(*FIVE, faults=fault("offline", "battery", after_s=0)))
    assert sum(record.at(100).drawn_kw[id_] for id_ in "ABCDE") == approx(19.8, abs=0.2)
    assert sum(record.at(260).drawn_kw[id_] for id_ in "ABCDE") == approx(39.8, abs=0.3)


@pytest.mark.parametrize("device", "ABCDE")
def test_others_give_way_for_a_charger_that_ignores_a_cut(device):
    faults = fault("ignore-writes", device, after_s=98)
    record = run(make_site(), scenario(*FIVE, load=[(0, 0), (100, 28)], faults=faults))
    assert not record.plant.judge.violations


def test_cars_give_way_for_a_battery_that_does_not_help():
    site = make_site(batteries=[battery()], grid={"import_limit_kw": 60})
    faults = fault("ignore-writes", "battery", after_s=0, lasts_s=600)
    record = run(site, scenario(*FIVE, load=[(0, 0), (100, 50)], faults=faults))
    assert not record.plant.judge.violations
    assert ("not-obeying", "battery") in record.at(200).alarms


def test_a_frozen_charger_is_not_taken_for_a_car_that_leaves_power_unused():
    site = make_site(chargers(*"ABC", circuit="c"), circuits=[{"id": "c", "limit_a": 24}])
    cars = [car("A", 3, stay_h=0.06), car("B", 20, stay_h=3), car("C", 5, stay_h=9)]
    record = run(site, scenario(*cars, faults=fault("frozen", "B", lasts_s=500)))
    assert record.longest_excess_s == 0
