"""Coils, masks, signs, connectors and hybrids in profiles and site files, and what `check` says of them."""

import asyncio

import pytest
from pytest import approx

from controller.devices.commissioning.failsafe_warnings import about_failsafes, about_profiles
from controller.devices.commissioning.read_once import survey
from controller.devices.device import devices_of
from controller.devices.modbus.connection import ModbusConnection, SilenceError
from controller.devices.modbus.registers import Block
from controller.devices.profiles.loading import BUILT_IN
from controller.devices.readings import ChargerState
from controller.inputs.errors import InputError
from tests.devices.fixed import INPUT, FixedDevice
from tests.devices.rig import make_site, rig

RELAY_BOX = """
title = "A charger with a relay"
kind = "charger"
[modbus]
max_gap = 10
[read]
power_kw = { address = 0, type = "uint16", scale = 0.001 }
state = { address = 1, type = "uint16", mask = 0x30, codes = { plugged-in = [1], charging = [2] } }
soc_percent = { address = 1, type = "uint16", mask = 0xFF00 }
plugged = { address = 1, table = "discrete", type = "bool" }
discharge_allowed = { address = 10, table = "discrete", type = "bool" }
[control]
on_silence = "keeps"
command = [
    { address = 2, type = "uint16", value = "setpoint_a" },
    { address = 2, table = "coil", type = "bool", value = { charge = 1, hold = 0, discharge = 0 } },
]
"""
URL = "modbus://127.0.0.1:2"
HYBRID = {"profile": "sungrow-sh", "url": URL, "battery": "battery", "ac_limit_kw": 10}
CHARX = {"profile": "phoenix-charx", "ids": ["A1", "A2"]}


async def test_coils_discrete_inputs_and_two_masks_on_one_register_are_served(tmp_path):
    (tmp_path / "box.toml").write_text(RELAY_BOX)
    async with rig(tmp_path, chargers={"profile": "box"}) as r:
        r.equipment.set("A1", state=ChargerState.CHARGING, soc_percent=61, discharge_allowed=True)
        seen = (await r.cycle(A1=6.9)).chargers["A1"]
        assert (seen.state, seen.soc_percent, seen.discharge_allowed) == (ChargerState.CHARGING, 61, True)
        assert r.equipment.setpoint_kw("A1") == approx(6.9)
        r.equipment.set("A1", state=ChargerState.FREE)
        assert (await r.cycle(A1=0)).chargers["A1"].state == ChargerState.FREE
        await r.cycle(10, A1=0)
        assert (r.equipment.setpoint_kw("A1"), r.troubles()) == (0, {})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mask = 0x30", "mask = 0x30000", "mask needs a type"),
        ("charging = [2]", "charging = [0x20]", "after the masked bits are shifted down"),
        ("charging = [2]", "other = [2], fault = [2]", "one code has two meanings"),
        ('"discrete", type = "bool"', '"discrete", type = "uint16"', 'has type = "bool"'),
        ('table = "coil"', 'table = "discrete"', "only to holding registers and coils"),
        ('value = "setpoint_a"', 'value = "setpoint_a", mask = 1', "a mask is only for reading"),
        ("scale = 0.001", 'sign = { address = 5, type = "uint16" }', "codes for both positive and negative"),
        ("address = 0,", 'address = 0, unit = "bms",', 'unit = "bms" needs modbus.bms_unit'),
        ("address = 0,", "address = 0, unit = 256,", "power_kw.unit: should be a unit id from 0 to 255"),
        ("max_gap = 10", "connector_offset = 100", "goes with a number of connectors"),
        ("max_gap = 10", "connector_offset = 20000\nconnectors = 4", "beyond the last register"),
        ("[modbus]", "read_only = true\n[modbus]", "read_only: is for a generator or a battery"),
    ],
)
def test_a_mistake_in_a_profile_is_named(tmp_path, old, new, message):
    (tmp_path / "box.toml").write_text(RELAY_BOX.replace(old, new))
    with pytest.raises(InputError, match=message):
        make_site(tmp_path, chargers={"profile": "box"})


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ({"chargers": CHARX | {"connectors": [2, 2]}}, "give each its own number in connectors"),
        ({"chargers": CHARX | {"connectors": [1]}}, "connectors: lists 1, but needs one for each of 2"),
        ({"chargers": CHARX | {"connectors": [1, 49]}}, "has at most 48 connectors"),
        ({"chargers": {"connectors": [2]}}, "has one connector at each url"),
        ({"battery": {"bms_unit": 1}}, "bms_unit: .* reads no BMS"),
    ],
)
def test_a_mistake_in_the_site_is_named(tmp_path, devices, message):
    with pytest.raises(InputError, match=message):
        make_site(tmp_path, **devices)


async def test_connectors_at_one_url_are_served_and_remembered_apart(tmp_path):
    async with rig(tmp_path, chargers=CHARX) as r:
        r.equipment.set("A2", power_kw=6.9)
        assert [each.power_kw for each in (await r.cycle(A1=4.14, A2=6.9)).chargers.values()] == approx(
            [0, 6.9]
        )
        assert [r.equipment.setpoint_kw(id_) for id_ in ("A1", "A2")] == approx([4.14, 6.9])
    assert len(set(r.site.charger_addresses.values())) == 2


@pytest.mark.parametrize("variants", ['["signed-power"]', "[]"])
async def test_a_simulated_hybrid_shares_its_ac_output_on_either_firmware(tmp_path, variants):
    text = BUILT_IN["sungrow-sh-battery"].read_text().replace('["signed-power"]', variants)
    (tmp_path / "own.toml").write_text(text)
    generator = HYBRID | {"rated_kw": 8, "failsafe_kw": 1}
    async with rig(tmp_path, generator=generator, battery={"profile": "own", "url": URL}) as r:
        for power_kw in (-2.0, 3.0):
            r.equipment.set("battery", power_kw=power_kw)
            for _ in range(2):
                seen = await r.cycle(500, pv=7, battery=power_kw)
            assert (seen.generators["pv"].power_kw, seen.batteries["battery"].power_kw) == (7.5, power_kw)
            assert [r.equipment.setpoint_kw(id_) for id_ in ("pv", "battery")] == approx([7, power_kw])


@pytest.mark.parametrize(
    ("devices", "warning"),
    [
        ({"generator": HYBRID, "battery": {}}, '"battery" is at 127.0.0.1:'),
        (
            {
                "generator": {"profile": "sungrow-sh", "url": URL},
                "battery": {"profile": "sungrow-sh-battery", "url": URL},
            },
            'set battery = "battery" and ac_limit_kw',
        ),
        ({"generator": {"profile": "deye-hybrid"}}, "cannot be curtailed"),
        ({"battery": {"profile": "deye-hybrid-battery"}}, "is never counted on"),
        ({"chargers": {"profile": "vestel-evc04"}}, "set step_a = 1"),
        ({"chargers": {"profile": "alpitronic-hypercharger", "max_a": None, "max_kw": 50}}, "set min_kw"),
        ({"chargers": {"failsafe_a": 6}}, "no more than its failsafe_a of 6"),
        ({"chargers": {"min_a": 4, "failsafe_a": 5}}, "so its failsafe_a of 5 is a pause"),
        (
            {"chargers": CHARX | {"min_a": 4, "failsafe_kw": 3, "wiring": ["L1-L2-L3", "L1"]}},
            "so its failsafe_kw of 3 is a pause",
        ),
    ],
)
def test_check_warns_in_the_words_of_the_site_file(tmp_path, devices, warning):
    every = devices_of(*make_site(tmp_path, **devices))
    assert warning in "\n".join([*about_profiles(every), *about_failsafes(every)])


async def test_check_compares_the_ac_limit_with_the_inverters_own_rating(tmp_path):
    async with FixedDevice(INPUT, unit1={5000: "0050", 13022: "022B"}).listening() as url:
        battery = {"profile": "sungrow-sh-battery", "url": url}
        reports = await survey(
            *make_site(tmp_path, generator=HYBRID | {"url": url}, battery=battery), tmp_path
        )
    assert "it is rated 8 kW, but the site file says 10 kW in ac_limit_kw" in reports[1].hints


@pytest.mark.parametrize(("profile", "connections"), [("vestel-evc04", 1), ("alfen-ng9xx", 3)])
async def test_slow_reads_do_not_cost_a_vestel_its_only_connection(tmp_path, profile, connections):
    writers = []
    async with await asyncio.start_server(lambda _, writer: writers.append(writer), "127.0.0.1", 0) as server:
        url = f"modbus://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        connection = ModbusConnection(
            devices_of(*make_site(tmp_path, chargers={"profile": profile, "url": url}))[1:]
        )
        for _ in range(3):
            with pytest.raises(SilenceError):
                await connection.read(Block(255, "input", 1000, 1), 0.05)
        connection.close()
        for writer in writers:
            writer.close()
    assert connection.generation == connections
