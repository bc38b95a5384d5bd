"""Each rule of the site, in a closed loop: it holds, it wastes no room, and the car's reason names it."""

import pytest
from pytest import approx

from controller.dispatch.reasons import Why
from controller.inputs.errors import InputError
from controller.site.loading import load_site
from simulators.plant.plant import Plant
from simulators.scenarios.faults import Fault
from simulators.scenarios.scenario import OtherLoad
from tests.control.rig import run
from tests.sites import (
    NOON,
    battery,
    car,
    chargers,
    make_site,
    meter,
    pv,
    scenario,
    site_table,
    steps,
    write_site,
)

BALANCED = {"imbalance_a": 20}
HYBRID = {"generators": [pv(battery="battery", ac_limit_kw=30)], "batteries": [battery()]}


def sunny(*cars, pv_kw=45, seconds=60, **more):
    return scenario(*cars, generation_kw={"pv": steps((0, pv_kw))}, seconds=seconds, **more)


def test_a_car_of_unknown_phases_starts_within_the_imbalance_and_rises_only_on_three():
    site = make_site(chargers("A", max_a=32), grid=BALANCED)
    one, three = (run(site, scenario(car("A", phases=n), seconds=60)) for n in (1, 3))
    assert one.longest_excess_s == 0
    assert (one.at(59).drawn_kw["A"], three.at(59).drawn_kw["A"]) == approx((19.8 * 0.23, 22.08))
    assert one.at(59).reasons["A"].why is Why.HELD_BY_IMBALANCE


def test_single_phase_cars_make_room_for_each_other_and_give_way_to_uneven_load():
    site = make_site(chargers(*"ABC", max_a=32, wiring=["L1", "L2", "L3"]), grid=BALANCED)
    oven = OtherLoad(steps((0, 0), (40, 30 * 0.23)), wiring="L1")
    record = run(site, scenario(*map(car, "ABC"), loads=(oven,), seconds=60))
    assert [record.at(39).drawn_kw[id_] / 0.23 for id_ in "ABC"] == approx([32, 32, 32])
    assert [record.at(59).drawn_kw[id_] / 0.23 for id_ in "ABC"] == approx([21.8, 32, 32], abs=0.1)
    assert record.longest_excess_s <= 5


@pytest.mark.parametrize("planned", [False, True])
def test_a_higher_priority_goes_first_even_before_a_more_urgent_car(planned):
    site = make_site(chargers("low"), chargers("high", priority=1), grid={"import_limit_kw": 16})
    cars = car("low", stay_h=1), car("high", stay_h=3)
    last = run(site, scenario(*cars, seconds=40), planned=planned).cycles[-1]
    assert (last.drawn_kw["high"], last.drawn_kw["low"]) == approx((11.04, 4.8), abs=0.05)
    assert last.reasons["low"].why is Why.HELD_BY_PRIORITY


def test_a_battery_that_may_not_feed_cars_still_carries_the_other_load():
    site = make_site(batteries=[battery(discharge_to_cars=False)])
    last = run(site, scenario(*map(car, "ABCDE"), load=[(0, 6)], seconds=40)).cycles[-1]
    assert (last.drawn_kw["battery"], last.grid_kw) == approx((-6, 39.6), abs=0.1)
    assert Why.HELD_BY_BATTERY_RULE in {each.why for each in last.reasons.values()}


def test_a_battery_that_may_not_charge_from_the_grid_still_finds_curtailed_generation():
    site = make_site(
        batteries=[battery(charge_from_grid=False)], generators=[pv()], grid={"export_limit_kw": 0}
    )
    record = run(site, sunny(pv_kw=12, load=[(0, 2)], seconds=200))
    assert record.cycles[-1].drawn_kw["battery"] == approx(10, abs=1.1)
    assert sum(max(0, each.grid_kw) for each in record.between(100)) / len(record.between(100)) < 0.15


def test_a_back_test_exports_nothing_from_a_battery_that_may_not_feed_the_grid():
    def exported_kwh(**rule):
        site = make_site(
            batteries=[battery(**rule)], tariff={"sell_per_kwh": 0.6}, control={"horizon_hours": 1}
        )
        record = run(site, scenario(load=[(0, 5)], seconds=120), planned=True)
        assert record.plant.batteries[0].discharged_kwh > 0.1
        return record.plant.marks()[-1].exported_kwh

    assert exported_kwh() > 0.3
    assert exported_kwh(discharge_to_grid=False) == approx(0, abs=1e-6)


@pytest.mark.parametrize("metered", [{}, {"meter": meter(15023)}])
def test_pv_on_a_circuit_is_held_to_its_limit_and_feeds_the_cars_on_it(metered):
    site = make_site(
        chargers("A", circuit="roof"),
        circuits=[{"id": "roof", "limit_a": 10, **metered}],
        generators=[pv(circuit="roof")],
    )
    record = run(site, sunny(car("A", after_s=20)), planned=True)
    assert record.at(15).drawn_kw["pv"] == approx(6.9, abs=0.1)
    assert record.cycles[-1].drawn_kw["pv"] == approx(6.9 + 11.04, abs=0.1)
    assert not record.plant.judge.violations and not record.cycles[-1].alarms


def test_pv_beyond_a_hybrid_inverter_charges_the_battery():
    site = make_site(**HYBRID, grid={"import_limit_kw": 15})
    record = run(site, sunny(*map(car, "ABCDE"), seconds=90), planned=True)
    last = record.cycles[-1]
    assert last.drawn_kw["pv"] == approx(45)
    assert last.drawn_kw["battery"] == approx(15.5, abs=0.6)
    assert Why.HELD_BY_INVERTER in {each.why for each in last.reasons.values()}
    assert not record.plant.judge.violations and not last.alarms


@pytest.mark.parametrize(
    ("tables", "limit"),
    [
        (HYBRID, "pv, AC"),
        ({"generators": [pv(wiring="L2")], "grid": BALANCED}, "imbalance"),
        ({"generators": [pv(circuit="roof")], "circuits": [{"id": "roof", "limit_a": 16}]}, "roof, L1"),
    ],
)
def test_the_plant_judges_each_limit_and_the_default_failsafe_holds_it(tables, limit):
    site = make_site(**tables | {"grid": {"export_limit_kw": 100, **tables.get("grid", {})}})
    free, fallen_back = Plant(site, sunny()), Plant(site, sunny())
    fallen_back.command("pv", site.generator_failsafe_kw(site.generators[0]))
    for plant in (free, fallen_back):
        plant.advance_to(NOON + 30)
    assert limit in {each.limit for each in free.judge.violations}
    assert not fallen_back.judge.violations


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (HYBRID | {"batteries": [battery("batery")]}, r'generators\[0\].battery: unknown battery "battery"'),
        (HYBRID | {"batteries": [battery(wiring="L1")]}, "same circuit and wiring"),
        ({"batteries": [battery(circuit="shed")]}, r'batteries\[0\].circuit: unknown circuit "shed"'),
        ({"generators": [pv(wiring="L1-L2")]}, "between two phases"),
        ({"generators": [pv(wiring="L1", failsafe_kw=5)], "grid": BALANCED}, "imbalance_a: .* 5 kW on L1"),
        ({"chargers": [chargers(*"ABCD", failsafe_a=6)], "grid": BALANCED}, "L1 24.0 A above L2"),
    ],
)
def test_a_site_file_that_cannot_hold_a_rule_is_refused(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        load_site(write_site(tmp_path, site_table(**tables)))


@pytest.mark.parametrize(
    "faults",
    [
        [Fault(kind="offline", device="grid", after_s=30)],
        [Fault(kind="lag", device="grid", delay_s=5)],
        [Fault(kind="offline", device="B", after_s=30)],
        [Fault(kind="slow-reports", device=id_, size=20) for id_ in "ABC"],
    ],
)
def test_the_imbalance_holds_when_devices_fail_and_a_balancing_car_leaves(faults):
    group = chargers(*"ABC", max_a=32, wiring=["L1-L2-L3", "L2-L3-L1", "L3-L1-L2"])
    site = make_site(group, grid=BALANCED | {"reserve_kw": 2})
    cars = car("A", phases=1), car("B", phases=1), car("C", phases=1, stay_h=80 / 3600)
    heater = OtherLoad(steps((0, 8 * 0.23)), wiring="L1")
    record = run(site, scenario(*cars, loads=(heater,), faults=tuple(faults), seconds=130))
    assert not record.plant.judge.violations
    assert record.cycles[-1].drawn_kw["A"] / 0.23 == approx(11.8, abs=0.1)


def test_an_electrical_limit_outranks_the_rule_of_a_battery():
    """Other load overloads one phase of the main fuse. The battery relieves it only by exporting."""
    site = make_site(batteries=[battery(discharge_to_grid=False)], generators=[pv()], grid={"limit_a": 25})
    oven = OtherLoad(steps((0, 45 * 0.23)), wiring="L1")
    record = run(site, sunny(pv_kw=0, loads=(oven,), seconds=30))
    assert record.cycles[-1].grid_kw < -3
    assert not record.plant.judge.violations
