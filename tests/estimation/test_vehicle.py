"""Each car is itself: its stay, its driver's request and its state of charge."""

import pytest
from pytest import approx

from controller.devices.readings import ChargerReading, ChargerState
from controller.scheduling.needs import cars_from_records
from controller.store.records import DriverRequest
from tests.metering.bench import RESTART, Bench
from tests.sites import HOUR, NOON, chargers, make_site

SITE = make_site(chargers("A", max_kw=36, max_discharge_kw=36), drivers={"efficiency": 1})
ASKED = DriverRequest(departure=NOON + 9 * HOUR, energy_kwh=20, discharge_allowed=True)
FREE = ChargerReading(ChargerState.FREE, 0, 5000, 100)


def car(soc_percent=None, capacity_kwh=None, *, power_kw=0, in_kwh=0, out_kwh=0, **more):
    return ChargerReading(
        ChargerState.PLUGGED_IN,
        power_kw,
        5000 + in_kwh,
        100 + out_kwh,
        soc_percent=soc_percent,
        capacity_kwh=capacity_kwh,
        **more,
    )


def parked(reading):
    return Bench(SITE).play((0, FREE), (1, reading)).choose(ASKED)


def discharging(shown, seconds, first=60):
    """A 40 kWh car that gives 36 kW, which is a point in 40 s. `shown` bends its state of charge."""
    return [
        (1, car(shown(n, first - n / 40), 40, power_kw=-36, out_kwh=n / 100)) for n in range(1, seconds + 1)
    ]


def spare_kwh(bench):
    return cars_from_records(SITE, bench.state, bench.sessions.open, {})["A"].spare_kwh


@pytest.mark.parametrize("second", [car(35, 40), car(78, 40), car(35, 77), car(35)], ids=str)
def test_a_car_that_was_swapped_while_we_were_down_gets_its_own_record_and_no_consent(second):
    bench = parked(car(78, 77)).play(RESTART, (2 * HOUR, second))
    assert [each.request.discharge_allowed for each in bench.records] == [True, None]
    assert all(each.estimated for each in bench.records)


def test_the_same_car_keeps_its_record_and_request_over_a_long_restart():
    (record,) = parked(car(40, 50)).play(RESTART, (2 * HOUR, car(60, 50, in_kwh=10))).records
    assert (record.chosen, record.estimated, record.soc_percent) == (ASKED, None, 60)


def test_a_car_that_cannot_be_recognised_keeps_its_target_but_not_its_consent():
    (record,) = parked(car()).play(RESTART, (2 * HOUR, car(in_kwh=5))).records
    assert record.chosen == DriverRequest(ASKED.departure, 20)
    assert record.estimated


def test_a_request_that_is_already_met_does_not_leave_an_unrecognised_car_empty():
    (record,) = parked(car()).play(RESTART, (2 * HOUR, car(in_kwh=20))).records
    assert record.chosen == DriverRequest()


@pytest.mark.parametrize(
    ("before", "free_s", "after", "stays"),
    [
        pytest.param(car(), 2, car(), 1, id="too quick for a swap"),
        pytest.param(car(), 9, car(), 2, id="long enough for a swap"),
        pytest.param(car(40, 60), 20, car(40, 60), 1, id="recognised by its battery"),
        pytest.param(car(40, 60), 20, car(70, 60), 2, id="another charge"),
        pytest.param(car(40, 60), 60, car(40, 60), 2, id="away too long"),
        pytest.param(car(40, 60, session_id="1"), 2, car(40, 60, session_id="2"), 1, id="bad contact"),
        pytest.param(car(session_id="1"), 2, car(session_id="2"), 2, id="only the id is known"),
    ],
)
def test_a_moment_of_false_unplugging_is_no_swap(before, free_s, after, stays):
    bench = parked(before).play((1, before), *[(1, FREE)] * free_s, (1, after))
    assert len(bench.records) == stays
    assert bench.sessions.open["A"].chosen == (ASKED if stays == 1 else DriverRequest())


@pytest.mark.parametrize("restarts", [False, True])
def test_a_request_that_the_charger_still_shows_is_not_the_next_drivers(restarts):
    shown = {"requested_kwh": 5, "departure": NOON + 9 * HOUR, "discharge_allowed": True}
    still = ChargerReading(ChargerState.FREE, 0, 5000, 100, **shown)
    bench = Bench(SITE).play(
        (0, FREE), (1, car(**shown)), *[(10, still)] * 6, *[RESTART, (9, still)] * restarts
    )
    assert bench.records[0].request.discharge_allowed
    assert bench.play((1, car(**shown))).sessions.open["A"].request == DriverRequest()
    assert bench.play((1, car(**shown | {"requested_kwh": 8}))).sessions.open["A"].request == DriverRequest(
        None, 8
    )


@pytest.mark.parametrize(
    ("shown", "tolerance"),
    [
        pytest.param(lambda n, soc: 60, 0.1, id="frozen"),
        pytest.param(lambda n, soc: round(soc / 10) * 10, 0.1, id="rounded to tens"),
        pytest.param(lambda n, soc: round(soc), 0.1, id="rounded to ones"),
        pytest.param(lambda n, soc: soc + 30 * (n > 100), 0.1, id="jumps up"),
        pytest.param(lambda n, soc: soc - 10 * (n > 100), 0.1, id="jumps down"),
        pytest.param(lambda n, soc: soc if n < 100 else None, 0.1, id="goes missing"),
    ],
)
def test_a_state_of_charge_that_is_wrong_gives_way_to_counted_energy(shown, tolerance):
    bench = parked(car(60, 40)).play(*discharging(shown, 720))
    assert bench.reading.soc_percent == approx(42, abs=tolerance)


def test_a_frozen_state_of_charge_is_not_believed_again_after_a_restart():
    cycles = discharging(lambda n, soc: 60, 240)
    assert parked(car(60, 40)).play(*cycles[:200], RESTART, *cycles[200:]).reading.soc_percent == approx(
        54, abs=0.1
    )


def test_zero_at_rest_is_no_empty_battery():
    bench = parked(car(80, 60)).play(*[(1, car(0, 60))] * 600)
    assert bench.reading.soc_percent == 80


def test_the_floor_is_kept_by_the_lower_value_while_report_and_count_disagree():
    bench = parked(car(60, 40)).play(*[(1, car(60, 40))] * 99)
    assert spare_kwh(bench) == approx(12)
    assert spare_kwh(bench.play(*[(1, car(90, 40))] * 99)) == approx(12)
    assert spare_kwh(bench.play((1, car(60, 40)), (1, car(35, 40)))) == approx(2)


def test_the_last_cars_state_of_charge_is_replaced_just_after_plug_in():
    assert parked(car(90, 40)).play((3, car(25, 40))).reading.soc_percent == 25
