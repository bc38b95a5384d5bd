"""Charging records, as tables of cycles."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from controller.devices.readings import ChargerReading, ChargerState
from controller.store.records import DriverRequest
from tests.metering.bench import RESTART, Bench
from tests.sites import NOON, chargers, make_site

SITE = make_site(
    chargers("A", max_kw=36, max_discharge_kw=36), tariff={"driver_per_kwh": 0.4, "v2g_reward_per_kwh": 0.1}
)


def charging(counter_kwh, car="one", power_kw=36, **more):
    return ChargerReading(ChargerState.CHARGING, power_kw, counter_kwh, session_id=car, **more)


def free(counter_kwh):
    return ChargerReading(ChargerState.FREE, 0, counter_kwh)


def records(*cycles):
    """36 kW for 10 s is 0.1 kWh."""
    return Bench(SITE).play(*cycles).records


def test_a_stay_is_one_record_with_its_meter_readings_and_price():
    (record,) = records(
        (0, free(50)), (10, charging(50, requested_kwh=9)), (100, charging(51)), (50, free(51.5))
    )
    assert (record.arrival, record.departure) == (NOON + 10, NOON + 160)
    assert (record.start_import_kwh, record.end_import_kwh, record.delivered_kwh) == approx((50, 51.5, 1.5))
    assert (record.price, record.renewable_kwh, record.stated.energy_kwh) == approx((0.6, 0.375, 9))


def test_energy_given_back_is_refunded_and_rewarded():
    (record,) = records(
        (0, charging(50, export_kwh=7)),
        (100, charging(51, export_kwh=7)),
        (50, charging(51, power_kw=-36, export_kwh=7.5)),
    )
    assert (record.returned_kwh, record.price, record.compensation) == approx((0.5, 0.2, 0.05))


@pytest.mark.parametrize(
    ("cycles", "energies_kwh"),
    [
        pytest.param([RESTART, (40, charging(50.5))], [0.5], id="restart"),
        pytest.param(
            [RESTART, (10, charging(0)), (10, charging(0)), (10, charging(50.4))], [0.4], id="reads 0 first"
        ),
        pytest.param([(10, charging(9e6)), (10, charging(50.3))], [0.3], id="spike"),
        pytest.param([(10, charging(None)), (10, charging(50.3))], [0.3], id="unknown"),
        pytest.param([(10, charging(0.02)), (10, charging(0.12)), (100, charging(1.12))], [1.3], id="wraps"),
        pytest.param([RESTART, (3600, free(50.4))], [0.4], id="left while we were away"),
        pytest.param([RESTART, (3600, charging(53, "two"))], [0.55, 2.45], id="another car by now"),
        pytest.param([(1, free(50.1)), RESTART, (3600, free(58.1))], [0.1, 8], id="came and went"),
        pytest.param([(10, charging(50.2, "two")), (10, charging(50.3, "two"))], [0.2, 0.1], id="swapped"),
        pytest.param([(10, charging(50.2, None))], [0.2], id="session id unknown"),
    ],
)
def test_energy_is_counted_once(cycles, energies_kwh):
    found = records((0, charging(50)), (10, charging(50.1)), *cycles)
    assert [each.delivered_kwh for each in found] == approx(energies_kwh)


def test_a_counter_that_reads_zero_at_plug_in_does_not_bill_its_lifetime():
    (record,) = records(
        (0, charging(0)), (10, charging(812.0)), (10, charging(812.1)), (100, charging(813.1))
    )
    assert (record.delivered_kwh, record.start_import_kwh) == approx((1.2, 811.9))


def test_a_charger_with_no_counter_is_counted_by_its_power():
    (record,) = records(*[(10, charging(None))] * 11)
    assert (record.delivered_kwh, record.end_import_kwh) == (approx(1), None)


def test_a_fault_does_not_end_a_stay_or_begin_one():
    fault = ChargerReading(ChargerState.FAULT, 0, 50)
    assert records((0, fault)) == []
    assert len(records((0, charging(50)), (10, fault), (10, charging(50)))) == 1


def test_what_the_driver_chooses_overrides_what_the_charger_says():
    bench = Bench(SITE).play((0, charging(0, requested_kwh=30, departure=NOON + 9000)))
    chosen = bench.sessions.choose("A", DriverRequest(target_soc_percent=70))
    assert chosen.request == DriverRequest(departure=NOON + 9000, target_soc_percent=70)


@given(st.lists(st.sampled_from(["true", "true", "zero", "none", "huge", "restart", "swap"]), max_size=30))
def test_glitches_and_restarts_never_change_the_sum(kinds):
    cycles, counter_kwh, car = [(0, charging(500, "0"))], 500, 0
    for kind in [*kinds, "true"]:
        if kind == "restart":
            cycles.append(RESTART)
            continue
        counter_kwh += 0.1
        car += kind == "swap"
        cycles.append((10, charging({"zero": 0, "none": None, "huge": 4e6}.get(kind, counter_kwh), str(car))))
    found = records(*cycles)
    assert sum(each.delivered_kwh for each in found) == approx(counter_kwh - 500)
    assert len(found) == car + 1
