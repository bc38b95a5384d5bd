"""The simulators' servers: every profile, their faults, and whom they let in."""

import asyncio
from dataclasses import asdict, replace

import pytest
from asyncua import Client, ua
from pytest import approx

from controller.clock import SteppedClock, SystemClock
from controller.devices.fleet import Fleet
from controller.devices.profiles.loading import BUILT_IN, load_profile, load_profiles
from controller.devices.readings import ChargerReading, ChargerState
from controller.inputs.errors import InputError
from controller.site.loading import load_site
from simulators.scenarios.faults import Fault
from simulators.servers import DeviceServers, on_free_ports
from tests.devices.rig import METER, START, FakeEquipment, make_site, opcua, rig, until

KINDS = {name: load_profile(path).kind for name, path in BUILT_IN.items() if not name.startswith("ocpp")}
CAR = ChargerReading(
    ChargerState.DISCHARGING,
    -7.25,
    10.5,
    2.25,
    "é-1",
    (10.0, 11.0, 0.0),
    61,
    77,
    80,
    30,
    12.5,
    START + 3600,
    True,
)


def named(kind):
    return [name for name in KINDS if KINDS[name] == kind and not load_profile(BUILT_IN[name]).read_only]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("profile", named("meter"))
async def test_every_meter_profile_reads_its_simulator(tmp_path, profile, reverse):
    async with rig(tmp_path, meter={"profile": profile, "reverse_power": reverse}) as r:
        for power_kw in (12.5, -25.0 if "deye" in profile else -250.0):
            r.equipment.set("grid", power_kw=power_kw)
            expected = asdict(replace(METER, power_kw=power_kw))
            for name, quantity in (("powers_kw", "power_l1_kw"), ("voltages_v", "voltage_l1_v")):
                expected[name] = expected[name] if quantity in r.profiles[profile].read else None
            assert asdict((await r.cycle()).meters["grid"]) == {
                name: approx(each) for name, each in expected.items()
            }


@pytest.mark.parametrize("profile", named("generator"))
async def test_every_generator_profile_reads_and_limits_its_simulator(tmp_path, profile):
    async with rig(tmp_path, generator={"profile": profile}) as r:
        for power_kw in (20, 13, 0):
            assert (await r.cycle(pv=power_kw)).generators["pv"].power_kw == 7.5
            assert r.equipment.setpoint_kw("pv") == approx(power_kw)
        assert r.equipment.timers == ({} if profile.startswith(("huawei", "sungrow")) else {"pv": (10, 45)})


@pytest.mark.parametrize("models", [[101, 123], [112, 120, 123], [701, 704]])
async def test_every_kind_of_sunspec_inverter_is_read_and_limited(tmp_path, models):
    text = BUILT_IN["sunspec-inverter"].read_text().replace("[103, 120, 123, 701, 702, 704]", str(models))
    (tmp_path / "inverter.toml").write_text(text)
    async with rig(tmp_path, generator={"profile": "inverter"}) as r:
        assert (await r.cycle(pv=13)).generators["pv"].power_kw == 7.5
        assert r.equipment.setpoint_kw("pv") == approx(13)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("profile", named("battery"))
async def test_every_battery_profile_reads_and_commands_its_simulator(tmp_path, profile, reverse):
    async with rig(
        tmp_path, battery={"profile": profile, "reverse_power": reverse, "reverse_setpoint": reverse}
    ) as r:
        for power_kw in (12.0, -18.0, 0.0):
            r.equipment.set("battery", power_kw=power_kw)
            seen = (await r.cycle(10, battery=power_kw)).batteries["battery"]
            assert (seen.power_kw, seen.soc_percent) == approx((power_kw, 55))
            assert r.equipment.setpoint_kw("battery") == approx(power_kw)
        await r.cycle(10, battery=-9)
        r.clock.advance(60)
        assert (r.equipment.setpoint_kw("battery") or 0) == approx(-9 if "sma" in profile else 0)


@pytest.mark.parametrize("profile", ["sunspec-battery", "victron-ess"])
async def test_the_bms_lowers_its_limits(tmp_path, profile):
    async with rig(tmp_path, battery={"profile": profile}) as r:
        r.equipment.set("battery", max_charge_kw=0.0, max_discharge_kw=2.5, fault=True)
        seen = (await r.cycle()).batteries["battery"]
        assert (seen.max_charge_kw, seen.max_discharge_kw) == approx((0, 2.5))
        assert seen.fault == (profile == "sunspec-battery")


@pytest.mark.parametrize(
    ("profile", "variants", "old"),
    [
        ("victron-ess", [], '["bms", "bms-power", "32-bit"]'),
        ("sunspec-storage-124", ["five-inputs"], None),
        ("sma-sunny-boy-storage", ["hybrid"], None),
    ],
)
async def test_other_variants_of_batteries_are_served(tmp_path, profile, variants, old):
    text = BUILT_IN[profile].read_text()
    change = (old, str(variants)) if old else ("[modbus]", f"[modbus]\nsimulated_variants = {variants}")
    (tmp_path / "variant.toml").write_text(text.replace(*change))
    async with rig(tmp_path, battery={"profile": "variant", "max_charge_kw": 60}) as r:
        for power_kw in (45.0, -18.0):
            r.equipment.set("battery", power_kw=power_kw)
            assert (await r.cycle(10, battery=power_kw)).batteries["battery"].power_kw == approx(power_kw)
            assert r.equipment.setpoint_kw("battery") == approx(power_kw)


async def test_a_read_only_hybrid_is_served(tmp_path):
    url = "modbus://127.0.0.1:2/1"
    generator, battery = ({"profile": name, "url": url} for name in ("deye-hybrid", "deye-hybrid-battery"))
    async with rig(tmp_path, generator=generator, battery=battery) as r:
        r.equipment.set("battery", power_kw=-4.0)
        seen = await r.cycle(pv=0, battery=5)
    assert (seen.generators["pv"].power_kw, seen.batteries["battery"].power_kw) == approx((7.5, -4))
    assert r.equipment.commands == []


async def test_a_second_meter_on_an_inverters_unit_id(tmp_path):
    url = "modbus://127.0.0.1:2/1"
    meter = {"profile": "solaredge-meter", "url": url, "instance": 2}
    async with rig(tmp_path, meter=meter, generator={"url": url}) as r:
        seen = await r.cycle()
        assert (seen.meters["grid"].power_kw, seen.generators["pv"].power_kw) == (12.5, 7.5)


@pytest.mark.parametrize("profile", named("charger"))
async def test_every_charger_profile_reads_and_commands_its_simulator(tmp_path, profile):
    keys = opcua(1) if "opcua" in profile else {"profile": profile}
    async with rig(tmp_path, chargers=keys | {"failsafe_kw": 4.14}) as r:
        is_abb = profile == "abb-terra-ac"  # It has no state for a fault, and counts only the session.
        faults = [] if is_abb else [ChargerState.FAULT]
        for state in (ChargerState.FREE, ChargerState.PLUGGED_IN, *faults, ChargerState.CHARGING):
            r.equipment.set("A1", state=state, power_kw=6.9, currents_a=(10.0, 9.0, 8.0))
            seen = (await r.cycle(5, A1=6.9)).chargers["A1"]
            assert (seen.state, seen.power_kw) == (state, approx(6.9))
            assert (seen.import_kwh, seen.session_kwh) == ((None, 0) if is_abb else (approx(321.5), None))
            assert seen.currents_a == (None if "alpitronic" in profile else approx((10, 9, 8)))
        assert r.equipment.setpoint_kw("A1") == approx(6.9)
        r.clock.advance(60)
        assert r.equipment.setpoint_kw("A1") == approx(4.14)


async def test_in_lockstep_each_read_sees_all_that_was_just_published(tmp_path):
    async with rig(tmp_path, chargers=opcua(20, security=None)) as r:
        blank = ChargerReading(ChargerState.FREE, 0.0)
        for n in range(30):
            cars = {
                id_: blank if (n + i) % 3 == 0 else replace(CAR, import_kwh=n)
                for i, id_ in enumerate(r.site.chargers)
            }
            r.equipment.now |= cars
            assert (await r.cycle(15, A20=n / 4)).chargers == cars
            assert r.equipment.setpoint_kw("A20") == n / 4


@pytest.mark.parametrize(("kind", "expected"), [("frozen", [0, 0, 0, 0, 0, 6]), ("lag", [0, 0, 1, 2, 3, 6])])
async def test_frozen_and_lagging_devices_serve_old_values(tmp_path, kind, expected):
    async with rig(tmp_path, chargers=opcua()) as r:
        seen = []
        for n in range(7):
            r.equipment.set("grid", power_kw=float(n))
            r.equipment.set("A1", power_kw=float(n))
            now = await r.cycle()
            seen.append((now.meters["grid"].power_kw, now.chargers["A1"].power_kw))
            for device in ("grid", "A1") if n == 0 else ():
                r.fault(kind, device, delay_s=2, lasts_s=6)
        assert seen[1:] == [(each, each) for each in expected]


async def test_a_delayed_charger_behind_a_gateway_gets_its_setpoint_late(tmp_path):
    async with rig(tmp_path, chargers=opcua(), faults=[Fault(kind="delay", device="A1", delay_s=2)]) as r:
        followed = []
        for _ in range(3):
            await r.cycle(A1=5, A2=5)
            followed.append((r.equipment.setpoint_kw("A1"), r.equipment.setpoint_kw("A2")))
        assert followed == [(None, 5), (None, 5), (5, 5)]


async def test_a_meter_that_is_always_slow_comes_a_cycle_late_and_then_is_waited_for(tmp_path):
    async with rig(tmp_path, clock=SystemClock(), meter={"timeout_s": 10}) as r:
        r.fault("delay", "grid", delay_s=0.13)  # for each of its two requests
        assert (await r.cycle()).ages_s.keys() >= {"grid"}

        async def is_fresh():
            await asyncio.sleep(0.15)
            return "grid" not in (await r.cycle()).ages_s

        await until(is_fresh)


async def test_the_opcua_server_is_as_strict_as_a_plc(tmp_path):
    async with (
        rig(tmp_path, chargers=opcua(), dry_run=True) as r,
        Client(r.site.charger_groups[0].url, 10, 10) as client,
    ):
        namespace = await client.get_namespace_index("urn:wattyard:evse")
        setpoint = await client.nodes.objects.get_child([f"{namespace}:A1", f"{namespace}:SetpointKw"])
        await setpoint.write_value(ua.Variant(5.0, ua.VariantType.Float))
        assert r.equipment.commands == [("A1", 5)]
        with pytest.raises(ua.uaerrors.BadTypeMismatch):
            await setpoint.write_value(6.0)
        with pytest.raises(ua.uaerrors.BadNotWritable):
            await client.get_node(f"ns={namespace};s=A1.PowerKw").write_value(6.0)
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            await client.write_values([setpoint] * 1001, [6.0] * 1001)
        r.fault("refuse-timestamps", "A1")
        await r.cycle()
        with pytest.raises(ua.uaerrors.BadWriteNotSupported):
            await setpoint.write_value(ua.Variant(6.0, ua.VariantType.Float))
        assert r.equipment.commands == [("A1", 5)]


async def test_an_encrypted_server_wants_its_user_and_refuses_a_controller_it_does_not_know(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("PLC_PASSWORD", "right")
    async with rig(tmp_path, chargers=opcua(security=None, user="me", password_secret="PLC_PASSWORD")) as r:
        assert len((await r.cycle()).chargers) == 2

        async def detail(state_dir):
            async with Fleet(r.site, r.profiles, r.clock, state_dir) as fleet:
                await fleet.ready(30)
                await fleet.read()
                return fleet.troubles()["A1"].detail

        stranger = tmp_path / "stranger"
        (stranger / "pki").mkdir(parents=True)
        (stranger / "pki" / "trusted").symlink_to(tmp_path / "pki" / "trusted")
        assert "did not accept our certificate" in await detail(stranger)
        monkeypatch.setenv("PLC_PASSWORD", "wrong")
        assert 'refused the user "me"' in await detail(tmp_path)


async def test_what_cannot_be_served_is_refused_with_its_cause(tmp_path):
    clock = SteppedClock(START)

    def servers(site, profiles, **keys):
        return DeviceServers(site, profiles, FakeEquipment(site, clock), clock, **keys)

    with pytest.raises(InputError, match=r"grid\.meter\.url: meter\.invalid is not a loopback address"):
        servers(*make_site(tmp_path, meter={"url": "modbus://meter.invalid/1"}))
    site, profiles = make_site(tmp_path)
    with pytest.raises(InputError, match='unknown device "grit"; did you mean "grid"'):
        servers(site, profiles, faults=[Fault(kind="silence", device="grit")])
    async with await asyncio.start_server(print, "127.0.0.1", site.charger_groups[0].addresses[0].port):
        with pytest.raises(InputError, match="cannot listen: address already in use"):
            await servers(site, profiles).__aenter__()
    async with servers(site, profiles):
        pass


def test_a_site_moves_to_free_ports_with_nothing_cached(shared):
    path = shared / "sites" / "harbour.toml"
    site = load_site(path)
    assert site.chargers["A1"].connection.url.endswith(":14840")
    moved = on_free_ports(site)
    urls = {charger.connection.url for charger in moved.chargers.values()}
    assert len(urls) == 1
    assert urls != {site.chargers["A1"].connection.url}
    assert moved.meters["grid"].url.endswith("/1")
    assert moved.meters["grid"].url != site.meters["grid"].url
    assert load_profiles(moved, path) == load_profiles(site, path)
