"""Limits reach a station, lapse by themselves, and cost few writes."""

import math
import random

import pytest
from pytest import approx

from controller.devices.readings import ChargerState
from tests.ocpp.rig import ENERGY, KW_PER_A, VERSIONS, Station, group, rig


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_stay_is_read_and_limited(tmp_path, version):
    async with rig(tmp_path, group(failsafe_a=6)) as r:
        station = await r.station(version=version)
        assert (await r.reading()).state is ChargerState.FREE
        assert station.limit_kw() == 4.14

        await station.plug_in()
        reading = (await r.cycle(A=6.9)).chargers["A"]
        assert (reading.state, reading.import_kwh) == (ChargerState.PLUGGED_IN, 1000)
        assert station.limit_kw() == 6.9

        await station.draw(6.8, station.value(ENERGY, 1000_020))
        readings = await r.cycle(3, A=6.9)
        assert readings.chargers["A"].power_kw == approx(6.8)
        assert readings.chargers["A"].session_id == reading.session_id != None  # noqa: E711
        assert (readings.ages_s["A"], readings.paces["A"].report_s) == (3, 10)

        await r.cycle(A=0)
        assert station.limit_kw() == 0
        await station.stop()
        reading = await r.reading()
        assert (reading.state, reading.power_kw, reading.import_kwh) == (ChargerState.FREE, 0, 1005)
        assert r.trouble() is None


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("settings", [{}, {"ProfileStackLevel": "0"}, {"PeriodsPerSchedule": "1"}])
async def test_a_limit_lapses_within_its_lease_and_is_reserved_until_then(tmp_path, version, settings):
    async with rig(tmp_path, group(failsafe_a=6, lease_s=40)) as r:
        station = await r.station(version=version, **settings)
        await station.plug_in()
        await r.cycle(A=11.04)
        await station.hang_up()
        await r.until_silent()
        assert 40 < (await r.cycle(37)).paces["A"].failsafe_s < 60
        assert station.limit_kw() == 11.04
        r.clock.advance(3)
        assert station.limit_kw() == 4.14


async def test_a_steady_limit_is_written_only_at_half_its_lease_and_a_fallback_never_again(tmp_path):
    async with rig(tmp_path, group(lease_s=60)) as r:
        station = await r.station()
        await station.plug_in()
        for wanted_kw, writes in ((6.9, 10), (0, 1)):
            station.received.clear()
            for _ in range(60):
                await r.cycle(5, A=wanted_kw)
                assert station.limit_kw() == wanted_kw
            assert len(station.calls("SetChargingProfile")) == writes


async def test_a_restless_limit_costs_few_writes_and_is_never_exceeded(tmp_path):
    noise = random.Random(1)
    async with rig(tmp_path) as r:
        station = await r.station()
        await station.plug_in()
        station.received.clear()
        for _ in range(300):
            await r.cycle(A=(wanted_kw := 8 + noise.uniform(-0.2, 0.2)))
            assert 7.7 < station.limit_kw() <= wanted_kw
        assert len(station.calls("SetChargingProfile")) < 15


@pytest.mark.parametrize("version", VERSIONS[:2])
@pytest.mark.parametrize("is_charging", [False, True])
async def test_foreign_profiles_are_cleared_and_a_charging_car_is_never_left_without_one(
    tmp_path, version, is_charging
):
    async with rig(tmp_path) as r:
        station, seen_kw = Station(r.clock, version=version), []
        station.store(1, "TxDefaultProfile", 3, 16, connector=0)
        station.store(
            2, "ChargePointMaxProfile" if version == "1.6" else "ChargingStationMaxProfile", 0, 8, 0
        )
        station.store(3, "TxDefaultProfile", 0, 16, connector=0)
        if is_charging:
            station.statuses[1], station.transactions[1] = "Charging", (7 if version == "1.6" else "7", 0)
            station.store(4, "TxProfile", 1, 16)
            station.store(5, "TxProfile", 2, 16)
            watch = lambda _: seen_kw.append(station.limit_kw())  # noqa: E731
            station.overrides = {"SetChargingProfile": watch, "ClearChargingProfile": watch}
        await r.connect(station)
        await r.cycle(A=6.9)
        assert set(station.profiles).isdisjoint(range(1, 6))
        assert station.limit_kw() == (6.9 if is_charging else 0)
        assert max(seen_kw, default=0) <= 16 * KW_PER_A


@pytest.mark.parametrize("version", VERSIONS)
async def test_our_restart_pauses_no_car_and_reserves_the_longer_lease_of_before(tmp_path, version):
    async with rig(tmp_path, group(lease_s=600)) as r:
        assert (await r.cycle()).paces["A"].failsafe_s == math.inf
        station = await r.station(version=version)
        await station.plug_in()
        await r.cycle(A=6.9)
        await station.draw(6.9)
        before = await r.reading()
    async with rig(tmp_path, group(lease_s=30), clock=r.clock) as r:
        assert 600 < (await r.cycle()).paces["A"].failsafe_s < 630
        await r.connect(station, boots=False)
        assert station.limit_kw() == 6.9
        after = (await r.cycle(A=8.28)).chargers["A"]
        assert (after.state, after.power_kw, after.session_id) == (
            before.state,
            before.power_kw,
            before.session_id,
        )
        assert station.limit_kw() == 8.28
        assert (await r.cycle()).paces["A"].failsafe_s < 60


async def test_a_lower_failsafe_is_not_counted_on_until_the_station_has_it(tmp_path):
    async with rig(tmp_path, group(failsafe_a=6)) as r:
        station = await r.station()
    async with rig(tmp_path, group(failsafe_a=0)) as r:
        assert (await r.cycle()).paces["A"].failsafe_s == math.inf
        await r.connect(station)
        assert math.isfinite((await r.cycle()).paces["A"].failsafe_s)


async def test_a_station_that_restarts_and_forgets_is_set_up_again(tmp_path):
    async with rig(tmp_path) as r:
        station = await r.station()
        await station.plug_in()
        session_id = (await r.cycle(A=6.9)).chargers["A"].session_id
        station.profiles.clear()
        await station.boot()
        assert (await r.cycle(A=6.9)).chargers["A"].session_id == session_id
        assert (station.limit_kw(), len(station.profiles)) == (6.9, 2)


async def test_each_connector_has_its_own_limit(tmp_path):
    async with rig(tmp_path, group("P1", "P2", stations=["CP7/1", "CP7/2"])) as r:
        station = Station(r.clock, "CP7")
        station.statuses[2] = "Available"
        await r.connect(station)
        await station.plug_in(1)
        await station.plug_in(2)
        await r.cycle(P1=4.14, P2=11.04)
        assert (station.limit_kw(1), station.limit_kw(2)) == (4.14, 11.04)
        await station.stop(2)
        states = {id_: each.state for id_, each in (await r.cycle()).chargers.items()}
        assert states == {"P1": ChargerState.PLUGGED_IN, "P2": ChargerState.FREE}


async def test_a_dry_run_reads_and_changes_nothing(tmp_path):
    async with rig(tmp_path, dry_run=True) as r:
        station = await r.station()
        await station.plug_in()
        assert (await r.cycle(A=6.9)).chargers["A"].state is ChargerState.PLUGGED_IN
    assert {action for action, _ in station.received} <= {"GetConfiguration", "TriggerMessage"}
    assert not (tmp_path / "ocpp").exists()


async def test_a_station_without_smart_charging_is_an_alarm_and_counts_at_its_rating(tmp_path):
    async with rig(tmp_path) as r:
        station = Station(r.clock)
        station.overrides["SetChargingProfile"] = lambda _: "NotSupported"
        await r.connect(station)
        await station.plug_in()
        assert (await r.cycle(A=6.9)).paces["A"].failsafe_s == math.inf
        assert "its fallback could not be set" in r.trouble()


async def test_no_car_is_raised_while_another_station_has_not_taken_its_cut(tmp_path):
    async with rig(tmp_path, group("A", "B")) as r:
        first, second = await r.station("A"), await r.station("B")
        await first.plug_in()
        await second.plug_in()
        await r.cycle(A=11.04, B=0)
        first.overrides["SetChargingProfile"] = lambda _: {"status": "Rejected"}
        first.overrides["ClearChargingProfile"] = lambda _: {"status": "Unknown"}
        await r.cycle(A=0, B=11.04)
        assert second.limit_kw() == 0
        assert "its limit was not accepted" in r.trouble()
