"""One test for each fault that users have reported of real stations. docs/ocpp.md lists them."""

import asyncio
import math
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

from controller.devices.profiles.loading import BUILT_IN
from controller.devices.readings import ChargerState
from tests.ocpp.rig import CURRENT, ENERGY, POWER, TAG, Station, group, iso, rig

REJECTED = {"status": "Rejected"}


@pytest.fixture
async def charging(tmp_path):
    """A standard 1.6 station whose car draws 6.9 kW, with its register at 1000 kWh."""
    async with rig(tmp_path, timezone="Europe/Berlin") as r:
        station = await r.station()
        await station.plug_in()
        await r.cycle(A=6.9)
        await station.draw(6.9)
        r.clock.advance(10)
        yield r, station


def profiles_written(station):
    return [each["csChargingProfiles"] for each in station.calls("SetChargingProfile")]


async def test_wallbox_is_not_called_until_a_while_after_its_boot(tmp_path):
    async with rig(tmp_path, group(profile="ocpp-wallbox")) as r:
        station, called_at = Station(r.clock), []
        station.overrides["GetConfiguration"] = lambda _: called_at.append(time.monotonic())
        await station.dial(r.url)
        await asyncio.sleep(0.1)
        assert station.received == []
        booted_at = time.monotonic()
        await station.boot()
        await r.fleet.read()
        assert called_at[0] - booted_at >= 1
        await station.hang_up()


async def test_wallbox_gets_relative_leases_that_still_end_on_time(tmp_path):
    profile = BUILT_IN["ocpp-wallbox"].read_text().replace("after_boot_s = 1", "")
    (tmp_path / "relative.toml").write_text(profile)
    async with rig(tmp_path, group(profile="relative", lease_s=60)) as r:
        station = await r.station()
        await station.plug_in()
        await r.cycle(1000, A=6.9)
        assert "startSchedule" not in profiles_written(station)[-1]["chargingSchedule"]
        r.clock.advance(58)
        assert station.limit_kw() == 6.9
        r.clock.advance(2)
        assert station.limit_kw() == 0


async def test_webasto_is_controlled_although_it_sends_no_boot_when_it_dials_again(charging):
    r, station = charging
    await station.hang_up()
    await r.until_silent()
    await r.connect(station, boots=False)
    assert (await r.cycle(A=4.14)).chargers["A"].power_kw == approx(6.9)
    assert station.limit_kw() == 4.14


async def test_jigu_is_dropped_with_no_closing_handshake_so_that_it_dials_again(tmp_path):
    async with rig(tmp_path) as r:
        station = await r.station()
    assert station.socket.protocol.close_rcvd is None


async def test_grizzl_e_speaks_1_6_with_no_subprotocol(tmp_path):
    async with rig(tmp_path) as r:
        station = await r.connect(Station(r.clock), subprotocols=None)
        assert (station.socket.subprotocol, station.limit_kw()) == (None, 0)


async def test_evduty_stays_connected_although_it_ignores_pings(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.devices.ocpp.station._QUIET_S", 0)
    async with rig(tmp_path) as r:
        station = await r.station()
        protocol, send_frame = station.socket.protocol, station.socket.protocol.send_frame
        protocol.send_frame = lambda frame: None if frame.opcode.name == "PONG" else send_frame(frame)
        for _ in range(3):
            assert "A" in (await r.cycle(100)).chargers
        assert {"requestedMessage": "Heartbeat"} in station.calls("TriggerMessage")


async def test_schneider_may_have_an_overlong_serial_number(tmp_path):
    async with rig(tmp_path) as r:
        station = await r.station()
        assert (await station.boot(chargePointSerialNumber="3N" * 40))["status"] == "Accepted"


async def test_charge_amps_loses_only_its_sample_in_hertz(charging):
    r, station = charging
    await station.sample(station.value("Frequency", 50, "Hz"), station.value(POWER, 5000, "W"))
    assert (await r.reading()).power_kw == approx(5)


async def test_amperfied_has_empty_values_and_a_date_of_zero_read_as_absent(charging):
    r, station = charging
    values = station.value(ENERGY, ""), station.value(CURRENT, "", phase="L1"), station.value(POWER, 5000)
    await station.sample(*values, timestamp="0")
    reading = await r.reading()
    assert (reading.power_kw, reading.import_kwh, reading.currents_a) == (approx(5), 1000, None)


async def test_growatt_gives_the_local_time_with_no_zone(charging):
    r, station = charging
    local = datetime.fromtimestamp(r.clock.now(), ZoneInfo("Europe/Berlin")).replace(tzinfo=None)
    await station.sample(station.value(POWER, 5000), timestamp=local.isoformat())
    assert (await r.cycle(A=4.14)).chargers["A"].power_kw == approx(5)
    assert station.limit_kw() == 4.14


@pytest.mark.parametrize("ahead_s", [-7200, 7200, -40])
async def test_chago_gets_leases_by_its_own_wrong_clock(charging, ahead_s):
    r, station = charging
    station.ahead_s = ahead_s
    for _ in range(2):
        await station.draw(5)
        readings = await r.cycle(10, A=6.9)
    assert readings.chargers["A"].power_kw == approx(5)
    r.clock.advance(280)
    assert station.limit_kw() == 6.9
    r.clock.advance(20)
    assert station.limit_kw() == 0


async def test_a_replayed_sample_is_not_live_power_and_is_no_wrong_clock(charging):
    r, station = charging
    for age_s in range(600, 50, -10):
        await station.sample(station.value(POWER, 1000), timestamp=iso(r.clock.now() - age_s))
    assert (await r.cycle(A=4.14)).chargers["A"].power_kw == approx(6.9)
    assert station.limit_kw() == 4.14


@pytest.mark.parametrize("profile", ["ocpp", "ocpp-abb-terra"])
async def test_abb_terra_is_asked_only_for_measurands_that_it_has(tmp_path, profile):
    async with rig(tmp_path, group(profile=profile)) as r:
        station = await r.station()
        asked = [each["value"] for each in station.calls("ChangeConfiguration") if "Data" in each["key"]]
        assert asked == [f"{ENERGY},{POWER},{CURRENT}"]
        station.received.clear()
        await station.boot()
        await r.fleet.read()
        assert station.calls("ChangeConfiguration") == []


@pytest.mark.parametrize(("unknown", "other"), [(CURRENT, POWER), (POWER, CURRENT)])
async def test_phoenix_charx_gets_a_list_without_its_unknown_measurand(tmp_path, unknown, other):
    async with rig(tmp_path) as r:
        station = Station(r.clock)
        station.overrides["ChangeConfiguration"] = lambda given: unknown in given["value"] and REJECTED
        await r.connect(station)
        assert station.settings["TxUpdatedMeasurands"] == f"{ENERGY},{other}"


@pytest.mark.parametrize("says", ["Power", ""])
async def test_homecharge_gets_its_limits_in_watts(tmp_path, says):
    async with rig(tmp_path) as r:
        station = Station(r.clock, RateUnit=says)
        station.overrides["SetChargingProfile"] = lambda given: "'A'" in str(given) and REJECTED
        await r.connect(station)
        await station.plug_in()
        await r.cycle(A=6.9)
        assert station.limit_kw() == 6.9


@pytest.mark.parametrize("profile", ["ocpp", "ocpp-abb-terra"])
async def test_abb_terra_gets_two_periods_at_stack_level_0(tmp_path, profile):
    async with rig(tmp_path, group(profile=profile)) as r:
        station = Station(r.clock)
        station.overrides["SetChargingProfile"] = lambda given: (
            given["csChargingProfiles"]["stackLevel"] and REJECTED
        )
        await r.connect(station)
        await station.plug_in()
        await r.cycle(A=6.9)
        assert station.limit_kw() == 6.9
        assert any(each["stackLevel"] for each in profiles_written(station)) == (profile == "ocpp")
        r.clock.advance(300)
        assert station.limit_kw() == 0


@pytest.mark.parametrize("levels", ["3", "0"])
@pytest.mark.parametrize("profile", ["ocpp", "ocpp-timxon"])
async def test_timxon_gets_default_profiles_and_the_next_car_does_not_inherit_one(tmp_path, profile, levels):
    async with rig(tmp_path, group(profile=profile)) as r:
        station = Station(r.clock, ProfileStackLevel=levels)
        station.overrides["SetChargingProfile"] = lambda given: "TxDefault" not in str(given) and REJECTED
        await r.connect(station)
        await station.plug_in()
        await r.cycle(A=6.9)
        assert (station.limit_kw(), r.trouble()) == (6.9, None)
        r.clock.advance(300)
        assert station.limit_kw() == 0
        await r.cycle(A=6.9)
        await station.stop()
        await r.cycle(A=6.9)
        assert station.limit_kw() == 0


async def test_go_e_raises_an_alarm_when_its_accepted_limit_has_no_effect(charging):
    r, station = charging
    for _ in range(5):
        await station.draw(11)
        readings = await r.cycle(10, A=4.14)
    assert r.trouble().startswith("write-ignored: it accepts its limit, but the car draws more")
    assert readings.paces["A"].failsafe_s == math.inf
    await station.draw(4.1)
    await r.cycle(A=4.14)
    assert r.trouble() is None


async def test_en_plus_is_paused_by_a_remote_stop_within_one_stay(tmp_path):
    async with rig(tmp_path, group(profile="ocpp-en-plus")) as r:
        station = await r.station()
        await station.plug_in()
        await station.draw(6.9)
        first = (await r.cycle(A=0)).chargers["A"]
        assert station.calls("RemoteStopTransaction") == [{"transactionId": int(first.session_id)}]
        await station.stop(then="Finishing")
        paused = (await r.cycle(A=0)).chargers["A"]
        assert (paused.state, paused.session_id) == (ChargerState.PLUGGED_IN, first.session_id)
        await r.cycle(A=6.9)
        assert station.calls("RemoteStartTransaction") == [{"connectorId": 1, "idTag": TAG}]
        await station.plug_in(meter_wh=1005_000)
        readings = await r.cycle(A=6.9)
        assert (readings.chargers["A"].session_id, station.limit_kw()) == (first.session_id, 6.9)
        assert readings.paces["A"].failsafe_s == math.inf


async def test_entratek_is_never_asked_for_a_composite_schedule(charging):
    r, station = charging
    station.overrides["GetCompositeSchedule"] = lambda _: REJECTED
    await r.cycle(A=4.14)
    assert (station.limit_kw(), r.trouble(), station.calls("GetCompositeSchedule")) == (4.14, None, [])


async def test_power_in_kilowatts_for_each_phase_to_neutral_is_summed(charging):
    r, station = charging
    await station.sample(*(station.value(POWER, 1.5, "kW", phase=f"L{n}-N") for n in (1, 2, 3)))
    assert (await r.reading()).power_kw == approx(4.5)


async def test_autel_gives_power_with_no_unit_in_watts(tmp_path):
    async with rig(tmp_path) as r:
        station = await r.station(version="2.0.1")
        await station.plug_in()
        await station.draw(1)
        await station.sample(station.value(POWER, 7200))
        assert (await r.reading()).power_kw == approx(7.2)


@pytest.mark.parametrize(("profile", "samples"), [("ocpp", 5), ("ocpp-openevse", 1)])
async def test_openevse_has_its_kwh_that_are_labelled_wh_read_as_kwh(tmp_path, profile, samples):
    async with rig(tmp_path, group(profile=profile)) as r:
        station = await r.station()
        await station.plug_in()
        for n in range(1, samples + 1):
            r.clock.advance(10)
            await station.draw(7.2, station.value(ENERGY, 1000 + 0.02 * n, "Wh"))
        assert (await r.reading()).import_kwh == approx(1000 + 0.02 * samples)


@pytest.mark.parametrize(("profile", "register_kwh"), [("ocpp", 1000), ("ocpp-grizzl-e", 1002)])
async def test_grizzl_e_never_has_the_energy_of_a_stay_taken_for_its_lifetime(
    tmp_path, profile, register_kwh
):
    async with rig(tmp_path, group(profile=profile)) as r:
        station = await r.station()
        await station.plug_in()
        await station.draw(7.2, station.value(ENERGY, 2000))
        assert (await r.reading()).import_kwh == register_kwh
        await station.stop(meter_wh=1003_000)
        assert (await r.reading()).import_kwh == 1003


async def test_growatt_has_its_repeated_first_energy_left_out(charging):
    r, station = charging
    first = station.value(ENERGY, 1000_000, context="Transaction.Begin")
    await station.sample(station.value(ENERGY, 1000_020, context="Sample.Periodic"), first)
    assert (await r.reading()).import_kwh == approx(1000.02)


async def test_wallbox_has_a_dip_of_its_register_to_zero_ignored(charging):
    r, station = charging
    for register_wh, expected_kwh in ((1000_020, 1000.02), (0, 1000.02), (1000_060, 1000.06)):
        await station.sample(station.value(ENERGY, register_wh))
        assert (await r.cycle(10)).chargers["A"].import_kwh == approx(expected_kwh)


async def test_a_station_that_never_answers_the_calls_it_does_not_know_is_still_limited(tmp_path):
    async with rig(tmp_path, group(timeout_s=0.5)) as r:
        station = Station(r.clock, version="2.1")
        station.ignores = {"GetVariables", "SetVariables", "TriggerMessage", "ClearChargingProfile"}
        await r.connect(station)
        await station.plug_in()
        await r.cycle(A=6.9)
        assert station.limit_kw() == 6.9
        assert [len(station.calls(action)) for action in station.ignores] == [1] * 4
