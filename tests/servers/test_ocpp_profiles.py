"""How a simulated station stacks charging profiles. The expected values are worked out from the standard."""

import pytest

from simulators.scenarios.scenario import CarBattery
from tests.servers.ocpp_bench import VERSIONS, Bench, iso
from tests.sites import HOUR, NOON, car


@pytest.fixture(params=VERSIONS)
def bench(request):
    bench = Bench(request.param, car("A", 2000, stay_h=60), car("B", after_s=1000))
    yield bench
    assert bench.errors == []


def test_with_no_profile_a_car_charges_at_full_rate(bench):
    assert bench.amperes() == 16


def test_the_highest_valid_level_rules_and_the_lower_one_returns(bench):
    bench.set_profile((0, 6))
    bench.set_profile((0, 12), id_=2, level=1, validFrom=iso(NOON + 20), validTo=iso(NOON + 40))
    seen = [bench.amperes()]
    for _ in range(2):
        bench.run(15)
        seen.append(bench.amperes())
    assert seen == [6, 12, 6]


def test_a_transaction_profile_overrides_a_higher_default_until_its_duration_ends(bench):
    bench.set_profile((0, 7), level=5)
    bench.set_profile((0, 14), purpose="TxProfile", id_=2, duration=30)
    assert bench.amperes() == 14
    bench.run(25)
    assert bench.amperes() == 7


def test_a_lease_lapses_on_time_within_a_long_step_and_off_line(bench):
    bench.set_profile((0, 16), (100, 0), purpose="TxProfile")
    bench.disconnect()
    bench.plant.advance_to(NOON + 101.9)
    assert bench.power_kw() > 11
    bench.plant.advance_to(NOON + 102.1)
    assert bench.power_kw() == 0


def test_a_relative_schedule_counts_from_the_start_of_the_transaction(bench):
    bench.run(100)
    bench.set_profile((0, 16), (60, 8), kind="Relative")
    assert bench.amperes() == 8


def test_a_recurring_schedule_repeats_each_day(bench):
    bench.set_profile((0, 6), kind="Recurring", recurrencyKind="Daily", start=NOON - 24 * HOUR, duration=60)
    assert bench.amperes() == 6
    bench.run(60)
    assert bench.amperes() == 16


def test_the_station_maximum_caps_a_transaction_profile_and_is_shared(bench):
    assert bench.set_profile((0, 14), purpose="max", at=0) == "Accepted"
    bench.set_profile((0, 16), purpose="TxProfile", id_=2)
    assert bench.amperes() == 14
    bench.run(1000, step_s=50)
    assert (bench.amperes("A"), bench.amperes("B")) == (7, 7)


def test_a_default_on_connector_zero_holds_for_each_connector(bench):
    bench.set_profile((0, 9), at=0)
    bench.run(1000, step_s=50)
    assert (bench.amperes("A"), bench.amperes("B")) == (9, 9)


@pytest.mark.parametrize(("phases", "power_kw"), [({}, 1.5), ({"numberPhases": 1}, 4.5)])
def test_watts_are_spread_over_the_phases_that_the_period_names(phases, power_kw):
    bench = Bench("1.6", wiring="L2", max_a=32)
    bench.set_profile({"startPeriod": 0, "limit": 4500, **phases}, unit="W")
    bench.run(5)
    assert bench.power_kw() == pytest.approx(power_kw)


def test_a_second_id_at_one_level_replaces_in_16_and_is_refused_later(bench):
    bench.set_profile((0, 6))
    status = bench.set_profile((0, 10), id_=2)
    assert (status, bench.amperes()) == (("Accepted", 10) if bench.version == "1.6" else ("Rejected", 6))
    assert len(bench.station.store.profiles) == 1


@pytest.mark.parametrize(
    ("periods", "more"),
    [
        ([(5, 6)], {}),
        ([(0, 6), (0, 7)], {}),
        ([(0, -6)], {}),
        ([(0, 6)], {"level": 9}),
        ([(0, 6)], {"at": 3}),
        ([(0, 6)], {"purpose": "max"}),
        ([(0, 6)], {"purpose": "max", "at": 0, "kind": "Relative"}),
        ([(0, 6)], {"purpose": "TxProfile", "at": 0}),
        ([(0, 6)], {"purpose": "TxProfile", "at": 2}),
    ],
)
def test_a_profile_that_the_standard_forbids_is_rejected(bench, periods, more):
    assert bench.set_profile(*periods, **more) == "Rejected"
    assert bench.station.store.profiles == []


def test_a_malformed_profile_gets_an_error_and_not_a_rejection():
    bench = Bench("1.6")
    assert bench.call("SetChargingProfile", {"connectorId": "1"}, is_valid=False) == "TypeConstraintViolation"
    assert bench.call("SetChargingProfile", {"connectorId": 1}, is_valid=False) == "ProtocolError"


def test_a_reboot_keeps_the_default_and_ends_the_transaction_with_its_profile(bench):
    bench.set_profile((0, 6))
    bench.set_profile((0, 14), purpose="TxProfile", id_=2)
    assert bench.amperes() == 14
    bench.have("reboot")
    assert bench.amperes() == 0
    bench.have()
    bench.connect()
    assert bench.amperes() == 6
    assert len(bench.sent("BootNotification")) == 2
    assert "PowerLoss" in str(bench.calls)


def test_profiles_are_cleared_by_purpose(bench):
    bench.set_profile((0, 6))
    bench.set_profile((0, 14), purpose="TxProfile", id_=2)
    criteria = {"chargingProfilePurpose": "TxProfile"}
    request = criteria if bench.version == "1.6" else {"chargingProfileCriteria": criteria}
    assert [bench.call("ClearChargingProfile", request)["status"] for _ in "12"] == ["Accepted", "Unknown"]
    assert bench.amperes() == 6


def test_the_composite_schedule_has_every_step_of_the_stack(bench):
    bench.set_profile((0, 6))
    bench.set_profile((0, 16), (50, 10), purpose="TxProfile", id_=2, duration=100)
    bench.set_profile((0, 12), purpose="max", at=0, id_=3, duration=20)
    key = "connectorId" if bench.version == "1.6" else "evseId"
    answer = bench.call("GetCompositeSchedule", {key: 1, "duration": 600, "chargingRateUnit": "W"})
    periods = (answer.get("schedule") or answer["chargingSchedule"])["chargingSchedulePeriod"]
    assert [(each["startPeriod"], each["limit"]) for each in periods] == [
        (0, 8280),
        (20, 11040),
        (50, 6900),
        (100, 4140),
    ]


def v2g_bench(transfers):
    visit = car("A", 10, after_s=1, pack=CarBattery(50, 60), discharge_allowed=True, min_soc_percent=40)
    bench = Bench("2.1", visit, max_kw=11, max_discharge_kw=11)
    bench.answers["Authorize"] = {"idTokenInfo": {"status": "Accepted"}, "allowedEnergyTransfer": transfers}
    bench.run(1)
    return bench


@pytest.mark.parametrize(("transfers", "power_kw"), [(["DC", "DC_BPT"], -5), (["DC"], 0)])
def test_a_setpoint_discharges_within_its_limit_only_where_that_was_granted(transfers, power_kw):
    bench = v2g_bench(transfers)
    period = {
        "startPeriod": 0,
        "operationMode": "CentralSetpoint",
        "setpoint": -8000,
        "dischargeLimit": -5000,
    }
    assert bench.set_profile(period, purpose="TxProfile", unit="W") == "Accepted"
    bench.run(10)
    assert (bench.power_kw(), bench.errors) == (power_kw, [])


def test_a_v2g_car_states_its_floor_as_energy():
    bench = v2g_bench(["DC_BPT"])
    bench.run(1)
    (needs,) = (each["chargingNeeds"] for each in bench.sent("NotifyEVChargingNeeds"))
    assert needs["requestedEnergyTransfer"] == "DC_BPT"
    assert needs["v2xChargingParameters"]["evMinEnergyRequest"] == -10_000


def test_a_dynamic_profile_lasts_from_its_latest_update():
    bench = Bench("2.1")
    bench.set_profile((0, 0))
    bench.set_profile((0, 8), purpose="TxProfile", id_=2, kind="Dynamic", duration=30)
    bench.run(20)
    bench.call("UpdateDynamicSchedule", {"chargingProfileId": 2, "scheduleUpdate": {"limit": 10}})
    bench.run(20)
    assert bench.amperes() == 10
    bench.run(5)
    assert bench.amperes() == 0


@pytest.mark.parametrize(("is_final", "amperes_after"), [(False, 12), (True, 6)])
def test_a_profile_with_an_offline_limit_lapses_off_line(is_final, amperes_after):
    bench = Bench("2.1")
    bench.set_profile((0, 6))
    bench.set_profile((0, 12), id_=2, level=1, maxOfflineDuration=20, invalidAfterOfflineDuration=is_final)
    bench.disconnect()
    assert bench.amperes() == 12
    bench.run(15)
    assert bench.amperes() == 6
    bench.connect()
    assert bench.amperes() == amperes_after
