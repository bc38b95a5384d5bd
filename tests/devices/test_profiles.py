"""Profiles and connections as users write them, right and wrong."""

import re

import pytest
from pytest import approx

from controller.devices.profiles.loading import BUILT_IN, load_profile
from controller.devices.readings import ChargerState
from controller.inputs.errors import InputError
from tests.conftest import ROOT
from tests.devices.rig import make_site, opcua, rig

PLC = """
title = "Our PLC"
kind = "charger"
opcua.namespace = "http://www.siemens.com/simatic-s7-opcua"

[read]
power_kw = { node = 's="Park"."{tag}"."Watts"', type = "int32", scale = 0.001 }
state = { node = 's="Park"."{tag}"."Mode"', type = "string", codes = { free = "A", charging = ["C", "D"] } }
session_id = { node = 's="Park"."{tag}"."Count"', type = "uint32" }

[control]
on_silence = "preset"
own_timeout_s = 60
command = [
    { node = 's="Park"."{tag}"."Limit"', type = "int16", value = "setpoint_a", scale = 0.1 },
    { node = 's="Park"."{tag}"."Enable"', type = "bool", value = { charge = 1, hold = 0, discharge = 0 } },
]
"""
BOX = """
title = "Box"
kind = "charger"
[modbus]
[read]
power_kw = { address = 0, type = "int32" }
state = { address = 2, type = "uint16", codes = { free = [0] } }
[control]
on_silence = "keeps"
command = [{ address = 9, type = "uint16", value = "setpoint_a" }]
"""


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_profile_states_its_sources_and_what_is_unverified(name):
    profile = load_profile(BUILT_IN[name])
    assert profile.sources
    assert profile.unverified


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("power_kw =", "powr_kw =", 'read.powr_kw: a charger has no such quantity; did you mean "power_kw"?'),
        ("power_kw =", "import_kwh =", "read.power_kw: is required"),
        ("address = 0,", "adress = 0,", 'adress: unknown key; did you mean "address"?'),
        ('"int32"', '"int33"', "read.power_kw.type: should be"),
        ('{ address = 0, type = "int32" }', "[{ address = 0 }]", "read.power_kw[0]: type is required"),
        ('"int32"', '"bool"', "cannot hold a bool"),
        ('"int32"', '"int32", scale = 0', "scale must not be zero"),
        ("address = 0,", "address = 65535,", "beyond the last register"),
        ("address = 0,", 'node = "s=X",', "node goes with [opcua]"),
        ("address = 0,", 'node = "ns=2;s=X",', "the namespace is given by its URI"),
        ('address = 0, type = "int32"', 'models = 701, point = "Wt"', 'no point "Wt"; did you mean "W"?'),
        ('address = 0, type = "int32"', 'models = 9999, point = "W"', "unknown SunSpec model 9999"),
        ("free = [0]", "charging = [0]", "read.state.codes: needs free, or read.plugged"),
        ("address = 2,", "address = 1,", "read.state: overlaps read.power_kw, which takes registers 0 to 1"),
        (
            '"setpoint_a" }]',
            '"setpoint_a" }]\narm = [{ address = 9, type = "uint16", value = 1 }]',
            "control.command[0]: overlaps control.arm[0]",
        ),
        ("free = [0]", "idle = [0]", "read.state.codes.idle: is none of free, plugged-in"),
        ("free = [0]", "free = [0], full = [0]", "one code has two meanings"),
        ("free = [0]", 'free = ["A"]', 'texts go with type = "string"'),
        ('"setpoint_a"', '"setpoint_a * 2"', "unknown value 'setpoint_a * 2'; did you mean \"setpoint_a\"?"),
        ('"setpoint_a"', "\"__import__('os')\"", "use a number or one of setpoint_kw"),
        ('"setpoint_a"', '{ charge = "setpoint_a" }', "a value for each of charge, hold and discharge"),
        ('"setpoint_a"', "7", "command writes none of setpoint_kw"),
        ('"setpoint_a"', '"setpoint_a", stored = true', "stored steps and flash_writes_per_day go together"),
        ('"keeps"', '"release"', "a device with a timer needs"),
        ('"keeps"', '"preset"\nown_timeout_s = 10', "keep_alive_s must be at most half"),
        ('"keeps"', '"failsafe"\nown_timeout_s = 60', "needs a step that writes failsafe_kw"),
        ("address = 0,", 'when = "new", address = 0,', 'read.power_kw.when: [variants] has no "new"'),
        ("address = 0,", 'sum = [{ address = 4, type = "int16" }],', "type goes with each point of the sum"),
        ('address = 0, type = "int32"', "sum = []", "give one of: address"),
        ('address = 0, type = "int32"', "sum = [{ address = 0 }]", "type is required"),
        ('"setpoint_a"', '"setpoint_a", switch = true', "a switch needs a number for each"),
        ('"setpoint_a"', '"setpoint_a", by_hand = true', "by_hand needs a number"),
        (
            "[read]",
            '[variants]\nx = { address = 7, type = "int16", between = [2, 1] }\n[read]',
            "lowest value",
        ),
        ("[modbus]", "charge_without_soc = true\n[modbus]", "is only for batteries"),
        ("[modbus]", "", "needs either a [modbus] or an [opcua] table"),
        ("[modbus]", "[modbus]\nmax_registers = 1", "takes 2 registers"),
        ("[modbus]", "[modbus", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_profile_is_named_with_its_file_and_key(tmp_path, old, new, message):
    (tmp_path / "box.toml").write_text(BOX.replace(old, new))
    with pytest.raises(InputError) as caught:
        make_site(tmp_path, chargers={"profile": "box.toml"})
    assert str(caught.value).startswith(str(tmp_path / "box.toml"))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (
            {"meter": {"profile": "eastron-sdm63"}},
            'grid.meter.profile: unknown profile "eastron-sdm63"; did you',
        ),
        ({"meter": {"profile": "x" * 200}}, "unknown profile"),
        (
            {"battery": {"profile": "sunspec-inverter"}},
            'batteries[0].profile: "sunspec-inverter" is for a gen',
        ),
        (
            {"meter": {"url": "opc.tcp://plc"}},
            'grid.meter.url: the profile "eastron-sdm630" needs a url like',
        ),
        ({"meter": {"url": "10.0.0.5:502"}}, "should look like modbus://"),
        ({"meter": {"url": "modbus://plc/256"}}, "a unit id from 0 to 255"),
        ({"meter": {"url": "modbus://plc:70000/1"}}, "no valid host and port"),
        ({"meter": {"url": "modbus://a..b/1"}}, "no valid host and port"),
        ({"meter": {"url": 5}}, "grid.meter.url: should be a url in quotes"),
        ({"meter": {"security": "sign-and-encrypt"}}, "Modbus has no security"),
        ({"meter": {"reverse_setpoint": True}}, "reverse_setpoint: is only for batteries"),
        ({"meter": {"instance": 2}}, "instance: is only for SunSpec meters"),
        ({"meter": {"sampling_interval_s": 1}}, "sampling_interval_s is for OPC UA"),
        (
            {
                "meter": {"profile": "sunspec-meter", "url": "modbus://se/1"},
                "generator": {"url": "modbus://se/1"},
            },
            'use the profile "solaredge-meter"',
        ),
        ({"chargers": {"ids": ["A1", "A2"]}}, '"A2" and "A1" are the same device'),
        (
            {"chargers": {"ids": ["A1", "A2"], "url": ["modbus://box/1"]}},
            "url: lists 1, but needs one for each",
        ),
        ({"chargers": {"max_a": None, "max_kw": 11}}, "is set in amperes, so give max_a"),
        ({"chargers": {"max_discharge_kw": 11}}, "cannot discharge"),
        ({"chargers": opcua(tags=["x", "x"])}, "give each its own tag"),
        ({"chargers": opcua(url="opc.tcp://me:hunter2@plc")}, "must not hold a user name or password"),
        ({"chargers": opcua(security=None, user="me")}, "user and password_secret go together"),
        ({"chargers": opcua(user="me", password_secret="PASSWORD")}, "the password could be read"),
        (
            {"meter": {"url": "modbus://plc:4840"}, "chargers": opcua(url="opc.tcp://plc")},
            "the same protocol",
        ),
        (
            {"generator": {"url": "modbus://plc/1"}, "battery": {"url": "modbus://PLC:502/1"}},
            '"battery" and "pv" are the same device',
        ),
    ],
)
def test_a_mistake_in_the_site_is_named_with_its_key(tmp_path, devices, message):
    with pytest.raises(InputError) as caught:
        make_site(tmp_path, **devices)
    assert message in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_a_register_must_hold_the_devices_largest_setpoint(tmp_path):
    (tmp_path / "box.toml").write_text(BOX.replace('"setpoint_a"', '"setpoint_a", scale = 0.0001'))
    with pytest.raises(InputError, match=r"holds a setpoint_a of 6.5535 at most, and \d+ is needed"):
        make_site(tmp_path, chargers={"profile": "box.toml"})


def test_a_profile_in_the_sites_folder_comes_before_a_built_in_one_and_may_come_from_windows(tmp_path):
    (tmp_path / "alfen-ng9xx.toml").write_bytes(BOX.replace("\n", "\r\n").encode("utf-8-sig"))
    _, profiles = make_site(tmp_path)
    assert profiles["alfen-ng9xx"].title == "Box"


async def test_a_plc_is_read_and_commanded_through_its_own_tags(tmp_path):
    (tmp_path / "plc.toml").write_text(PLC)
    async with rig(tmp_path, chargers=opcua(profile="plc", tags=["Box 1", "Box 2"])) as r:
        r.equipment.set("A2", state=ChargerState.CHARGING, power_kw=6.9)
        seen = await r.cycle(A1=0, A2=6.93)
        assert (seen.chargers["A2"].state, seen.chargers["A2"].power_kw) == (
            ChargerState.CHARGING,
            approx(6.9),
        )
        assert seen.chargers["A2"].session_id.isdigit()
        assert (r.equipment.setpoint_kw("A1"), r.equipment.setpoint_kw("A2")) == (0, approx(6.9))
        assert "A1" not in seen.chargers, "the profile has no code for a car that waits"


async def test_a_hybrid_inverter_and_its_battery_share_a_unit_id(tmp_path):
    url = "modbus://127.0.0.1:2/1"
    async with rig(
        tmp_path, generator={"url": url}, battery={"url": url, "profile": "sunspec-storage-124"}
    ) as r:
        r.equipment.set("battery", power_kw=4.0)
        seen = await r.cycle(pv=12, battery=4)
        assert r.fleet.clients["pv"].controlled_kw == 3.5
        assert (seen.generators["pv"].power_kw, seen.batteries["battery"].soc_percent) == (7.5, 55)
        assert (r.equipment.setpoint_kw("pv"), r.equipment.setpoint_kw("battery")) == (12, 4)


def test_the_manual_lists_every_profile_and_its_examples_load(tmp_path):
    manual = "".join((ROOT / "docs" / page).read_text() for page in ("devices.md", "ocpp.md"))
    assert [name for name in BUILT_IN if f"`{name}`" not in manual] == []
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "profiles.md").read_text(), re.S)
    for example, protocol in zip(examples, ("modbus", "modbus", "opcua"), strict=True):
        (tmp_path / "example.toml").write_text(example)
        assert load_profile(tmp_path / "example.toml").protocol == protocol
