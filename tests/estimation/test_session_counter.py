"""A counter that restarts with each session bills each car its own energy, also across our restart."""

from dataclasses import asdict
from json import dumps

import pytest
from pytest import approx

from controller.devices.readings import ChargerReading, ChargerState
from controller.estimation.energy import Counter
from controller.store.rows import from_json
from tests.metering.bench import RESTART, Bench
from tests.sites import HOUR, make_site

SITE = make_site({"ids": ["A"], "profile": "abb-terra-ac", "url": "modbus://127.0.0.1:15030", "max_kw": 36})


def plugged(session_kwh, power_kw=0.0):
    state = ChargerState.CHARGING if power_kw else ChargerState.PLUGGED_IN
    return ChargerReading(state, power_kw, session_kwh=session_kwh)


def free(session_kwh):
    return [(1, ChargerReading(ChargerState.FREE, 0.0, session_kwh=session_kwh))] * 10


def charging(first_kwh, last_kwh):
    """0.01 kWh each second."""
    return [(1, plugged(n / 100, 36)) for n in range(round(100 * first_kwh) + 1, round(100 * last_kwh) + 1)]


@pytest.mark.parametrize("restarts_at", ["unplugging", "plugging in", "the first power"])
def test_each_car_is_billed_its_session_whenever_the_counter_restarts(restarts_at):
    bench, shown_kwh = Bench(SITE).play(*free(0)), 0
    for energy_kwh in (3, 0.5, 2):
        bench.play(*[(1, plugged(shown_kwh if restarts_at == "the first power" else 0))] * 5)
        shown_kwh = 0 if restarts_at == "unplugging" else energy_kwh
        bench.play(*charging(0, energy_kwh), (1, plugged(energy_kwh)), *free(shown_kwh), RESTART)
    assert bench.energies_kwh == approx([3, 0.5, 2], abs=0.011)
    assert [each.estimated for each in bench.records] == [None] * 3
    assert bench.records[-1].end_import_kwh == approx(5.5, abs=0.02)


def test_a_false_zero_bills_nothing_twice():
    cycles = [*free(0), *charging(0, 0.8), (1, plugged(0, 36)), *charging(0.81, 2), *free(2)]
    assert Bench(SITE).play(*cycles).energies_kwh == approx([2])


def test_a_charger_that_restarts_under_a_car_goes_on_in_the_same_record():
    cycles = [*free(0), *charging(0, 2), (1, plugged(2)), (20, plugged(0)), *charging(0, 1), *free(1)]
    assert Bench(SITE).play(*cycles).energies_kwh == approx([3])


def test_energy_that_flowed_while_we_were_down_is_billed():
    earlier = [*free(0), *charging(0, 1), *free(1), (1, plugged(0))]
    bench = Bench(SITE).play(*earlier, *charging(0, 2), RESTART, (HOUR, plugged(9)), *free(9))
    assert bench.energies_kwh == approx([1, 9])


@pytest.mark.parametrize("last_kwh", [0, 2, 20])
def test_a_car_that_came_while_we_were_down_is_billed_its_whole_session(last_kwh):
    bench = Bench(SITE).play(*free(last_kwh), RESTART, (HOUR, plugged(7)), *free(7))
    assert bench.energies_kwh == approx([7])


@pytest.mark.parametrize("now", [[(HOUR, plugged(1.5))], [(HOUR, free(1.5)[0][1])]])
def test_a_lower_reading_after_our_restart_is_another_cars(now):
    bench = Bench(SITE).play(*free(0), *charging(0, 3), (1, plugged(3)), RESTART, *now, *free(1.5))
    assert bench.energies_kwh == approx([3, 1.5])
    assert all(each.estimated for each in bench.records)


def test_the_start_of_the_session_is_stored_and_older_counters_still_load():
    counter = Counter(12.5, 0.0, session_start_kwh=10.0)
    assert from_json(Counter, dumps(asdict(counter))) == counter
    assert from_json(Counter, '{"reading_kwh": 12.5, "changed_at": 0.0}').session_start_kwh is None
