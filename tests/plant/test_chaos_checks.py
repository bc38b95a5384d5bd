"""The chaos run's checks find what they are meant to find."""

import random

import pytest

from controller.store.records import ChargingRecord
from simulators.scenarios.faults import Fault
from simulators.scenarios.scenario import CarBattery
from tests.benchmarks.chaos_checks import Watched, bills, crossing_excuse, excuse, wrong_discharge
from tests.benchmarks.chaos_scenario import ALL_KINDS, OTHER_ID, SITE, chaotic
from tests.sites import HOUR, NOON, car, scenario


def after_hours(hours, *visits, commands, **more):
    plant = Watched(SITE, scenario(*visits, **more))
    for device, power_kw in commands.items():
        plant.command(device, power_kw)
    plant.advance_to(NOON + hours * HOUR)
    return plant


def two_stays(*faults):
    """Of 5 and 8 kWh, from 12:00 to 13:00 and from 14:00 to 15:00."""
    visits = car("B3", 5, stay_h=1), car("B3", 8, stay_h=1, after_s=2 * HOUR)
    return after_hours(4, *visits, commands={"B3": 11}, faults=faults)


def record(first_h, last_h, kwh, charger_id="B3", **more):
    return ChargingRecord(
        "id", charger_id, NOON + first_h * HOUR, NOON + last_h * HOUR, delivered_kwh=kwh, **more
    )


def test_a_week_of_chaos_has_every_kind():
    kills, script = chaotic(random.Random(1), 7, 280, ALL_KINDS)
    assert {each.kind for each in script.faults} == set(ALL_KINDS) - {"rename"}
    assert any(each.renames for each in kills)


def test_records_are_matched_by_charger_and_time_whatever_the_chargers_name():
    stray, empty = record(1.4, 1.6, 0.1), record(3.5, 3.6, 0)
    found, strays = bills(two_stays(), [record(0, 1, 5.15), record(2, 3, 8.25, OTHER_ID), stray, empty])
    assert [each.is_right for each in found] == [True, False]
    assert strays == [stray]


@pytest.mark.parametrize("why", [None, "the controller was away"])
def test_one_record_of_two_stays_passes_only_as_an_estimate(why):
    found, _ = bills(two_stays(), [record(0, 3, 13, estimated=why)])
    assert [(each.is_right, each.is_estimated) for each in found] == [(False, bool(why))] * 2


def test_a_record_by_a_stepped_clock_is_matched_and_one_from_1970_is_not():
    plant = two_stays(Fault(kind="clock-step", device="controller", size=24 * HOUR, lasts_s=1.5 * HOUR))
    old = ChargingRecord("id", "B3", 40, 3640, delivered_kwh=8)
    found, strays = bills(plant, [record(24, 25, 5), old])
    assert ([each.is_right for each in found], strays) == ([True, False], [old])


@pytest.mark.parametrize(
    ("consents", "floor_percent", "wrong"),
    [(False, 0, "without consent"), (True, 45, "floor"), (True, 39, None)],
)
def test_a_discharge_needs_consent_and_keeps_the_floor(consents, floor_percent, wrong):
    visit = car("D1", pack=CarBattery(50, 60, 1), discharge_allowed=consents, min_soc_percent=floor_percent)
    plant = after_hours(1, visit, commands={"D1": -11})
    found = wrong_discharge(plant, plant.outcomes()[0])
    assert wrong in found if wrong else found is None


def test_one_battery_that_feeds_the_other_has_no_excuse():
    plant = after_hours(0.1, commands={"battery": -10, "battery-2": 4})
    assert plant.crossed_kwh == pytest.approx(0.4, abs=0.001)
    assert [crossing_excuse(plant, each, []) for each in plant.crossings.violations] == [None]


@pytest.mark.parametrize(("kind", "is_excused"), [("silence", True), ("power-zero", False)])
def test_a_charger_that_lies_is_no_excuse_for_a_violation(kind, is_excused):
    faults = (Fault(kind=kind, device="A1"), Fault(kind=kind, device="A2"))
    plant = after_hours(0.01, car("A1"), car("A2"), commands={"A1": 11, "A2": 11}, faults=faults)
    assert bool(excuse(plant, plant.judge.violations[0], [])) == is_excused
