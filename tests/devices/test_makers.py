"""ABB, Bender, Vestel, Alpitronic, Phoenix, Sungrow, Huawei and Deye, against fixed bytes."""

import pytest
from pytest import approx

from controller.devices.readings import ChargerState
from tests.devices.fixed import INPUT, FixedDevice, bench
from tests.devices.rig import setpoints

MILLIAMPERES = "0000 2710 0000 2328 0000 1F40"  # 10, 9 and 8 A
WATTS = "0000 1842"  # 6210
SIX_A = {"failsafe_a": 6}


def written(device):
    writes, device.writes = [each[1:] for each in device.writes], []
    return writes


def assert_charging(reading):
    assert reading.state == ChargerState.CHARGING
    assert (reading.power_kw, *reading.currents_a) == approx((6.21, 10, 9, 8))


def abb():
    registers = {0x400A: "0000 0111 0000 8400", 0x4010: MILLIAMPERES, 0x401C: f"{WATTS} 0000 1388 003C"}
    return FixedDevice(unit1=registers)


async def test_abb_is_read_armed_and_paused_without_stopping_its_session(tmp_path):
    async with bench(tmp_path, device := abb(), "chargers", "abb-terra-ac", **SIX_A) as b:
        assert_charging(reading := await b.read(2))
        assert (reading.session_kwh, reading.import_kwh) == (5, None)
        await b.write(7.245)
        assert written(device) == [(16, 0x4109, "0006"), (16, 0x4106, "002D"), (16, 0x4100, "0000 2904")]
        await b.write(0)
        assert written(device) == [(16, 0x4100, "0000 0000")]


@pytest.mark.parametrize(
    ("socket_and_state", "state"),
    [
        ("0000 0001 0000 0000", ChargerState.FREE),
        ("0000 0101 0000 8117", ChargerState.PLUGGED_IN),
        ("0000 0111 0000 0500", ChargerState.PLUGGED_IN),
        ("0000 0011 0000 0500", ChargerState.FREE),
        ("0000 0000 0000 0400", ChargerState.CHARGING),
    ],
)
async def test_abbs_socket_is_asked_only_when_its_state_says_other(tmp_path, socket_and_state, state):
    (device := abb()).put(1, 0x400A, socket_and_state)
    device.refuses = lambda address, count: address + count > 0x4020  # As old firmware does.
    async with bench(tmp_path, device, "chargers", "abb-terra-ac") as b:
        assert (await b.read(2)).state == state


@pytest.mark.parametrize(
    ("profile", "unit", "limit"),
    [("bender-cc613", 255, (16, 1000, "000A")), ("mennekes-amtron-4you", 1, (16, 1001, "0069"))],
)
async def test_bender_controllers_never_get_more_than_was_allowed(tmp_path, profile, unit, limit):
    device = FixedDevice(**{f"unit{unit}": {122: "0003", 212: f"{MILLIAMPERES} 0001 E240 {WATTS}"}})
    async with bench(tmp_path, device, "chargers", profile, **SIX_A) as b:
        assert_charging(reading := await b.read())
        assert reading.import_kwh == approx(123.456)
        await b.write(7.245)
        assert written(device) == [(16, 131, "0006"), (16, 132, "002D"), limit]
        device.put(unit, 220, "FFFF FFFF")
        assert await b.read() is None
    assert not any(address <= 740 and address + count > 730 for address, count in device.reads)


async def test_old_bender_firmware_is_read_phase_by_phase(tmp_path):
    phases = "0000 03E8 0000 07D0 FFFF FFFF 0000 08FC 0000 0816 0000 0730"
    device = FixedDevice(unit255={122: "0004", 200: f"{phases} {MILLIAMPERES}"})
    device.refuses = lambda address, count: address + count > 218 and address < 1000
    async with bench(tmp_path, device, "chargers", "bender-cc613") as b:
        assert_charging(reading := await b.read())
    assert reading.import_kwh == 3


async def test_vestel_gets_its_sign_of_life_every_five_seconds(tmp_path):
    registers = {1000: "0002", 1004: "0003", 1008: "2710 0000 2328 0000 1F40", 1020: WATTS, 1036: "0000 04D2"}
    device = FixedDevice(INPUT, unit255=registers)
    async with bench(tmp_path, device, "chargers", "vestel-evc04", **SIX_A) as b:
        assert_charging(reading := await b.read())
        assert reading.import_kwh == approx(123.4)
        await b.write(7.5)
        assert written(device) == [(6, 2000, "0006"), (6, 2002, "002D"), (6, 5004, "000A"), (6, 6000, "0001")]
        await b.read(5)
        await b.write(7.5)
        assert written(device) == [(6, 5004, "000A"), (6, 6000, "0001")]


async def test_alpitronic_is_never_sent_the_zero_that_ends_a_session(tmp_path):
    registers = {300: "0003", 304: "0001 D4C0", 308: "1964", 332: "0000 0001 0000 0000"}
    device = FixedDevice(INPUT, unit1=registers)
    keys = {"max_a": None, "max_kw": 150, "connectors": [3]}
    async with bench(tmp_path, device, "chargers", "alpitronic-hypercharger", **keys) as b:
        reading = await b.read()
        assert (reading.power_kw, reading.soc_percent, reading.import_kwh) == approx((120, 65, 4_294_967.296))
        for power_kw in (100, 0, 100, 0.0004, 100):
            await b.write(power_kw)
        # Our reads feed its timer, so we must write the failsafe ourselves once setpoints stop.
        await b.read(46)
        await b.fleet.write(setpoints())
    assert written(device) == [(16, 300, "0001 86A0"), (16, 300, "0000 060B")] * 3


async def test_each_charx_charge_point_has_its_own_thousand_registers(tmp_path):
    charging = {1238: f"{MILLIAMPERES} 005E C1D0", 1250: "0000 0000 0001 E240", 1299: b"C2".hex()}
    device = FixedDevice(unit1=charging | {2299: b"A1".hex()})
    async with bench(tmp_path, device, "chargers", "phoenix-charx", ids=["A1", "A2"], **SIX_A) as b:
        assert_charging(reading := await b.read())
        assert reading.import_kwh == approx(123.456)
        assert b.fleet.latest().chargers["A2"].state == ChargerState.FREE
        await b.fleet.write(setpoints(A2=11.04))
    assert written(device) == [(16, 2306, "0006"), (16, 2301, "0010"), (16, 2307, "002D")]


async def test_a_sungrow_battery_takes_a_size_and_a_direction_and_a_timer(tmp_path):
    device = FixedDevice(INPUT, unit1={5213: "F63C FFFF", 13022: "022B"})
    async with bench(tmp_path, device, "battery", "sungrow-sh-battery") as b:
        reading = await b.read()
        assert (reading.power_kw, reading.soc_percent) == approx((2.5, 55.5))
        for power_kw, size, way in ((3, "0BB8", "00AA"), (-4, "0FA0", "00BB"), (0, "0000", "00CC")):
            await b.write(power_kw)
            assert written(device) == [
                (6, 13051, size),
                (6, 13050, way),
                (6, 13049, "0003"),
                (6, 13079, "002D"),
            ]


@pytest.mark.parametrize(
    ("flags", "size", "power_kw"),
    [("002B", "09C4", 2.5), ("000D", "09C4", -2.5), ("0002", "F63C", 2.5), ("0006", "09C4", None)],
)
async def test_old_sungrow_firmware_has_the_sign_in_another_register(tmp_path, flags, size, power_kw):
    device = FixedDevice(INPUT, unit1={13000: flags, 13021: f"{size} 022B"})
    device.refuses = lambda address, _: address == 5213
    async with bench(tmp_path, device, "battery", "sungrow-sh-battery") as b:
        reading = await b.read()
    assert (reading and reading.power_kw) == power_kw
    assert (13000, 23) in device.reads, "sign and size come from one moment"


@pytest.mark.parametrize("panels_kw", [6, 14])
async def test_a_hybrids_limit_is_a_share_of_its_ac_rating_not_of_its_panels(tmp_path, panels_kw):
    registers = {5000: "0064", 5016: "1388 0000", 5213: "0FA0 0000", 13022: "022B", 13033: "2328 0000"}
    device = FixedDevice(INPUT, unit1=registers)
    keys = {"rated_kw": panels_kw, "failsafe_kw": 1, "battery": "battery", "ac_limit_kw": 10}
    beside = {"battery": {"profile": "sungrow-sh-battery"}}
    async with bench(tmp_path, device, "generator", "sungrow-sh", beside=beside, **keys) as b:
        assert (await b.read()).power_kw == 5
        await b.fleet.write(setpoints(pv=4, battery=-4))
    assert [each for each in written(device) if each[1] > 13080] == [(6, 13088, "00AA"), (6, 13089, "0320")]


async def test_a_luna_holds_by_discharging_nothing_for_one_minute(tmp_path):
    device = FixedDevice(unit0={37046: "0000 1388 0000 0FA0", 37760: "022B 0000 0002 0000 0000 FFFF F63C"})
    async with bench(tmp_path, device, "battery", "huawei-luna2000") as b:
        reading = await b.read(2)
        assert (reading.power_kw, reading.soc_percent) == approx((-2.5, 55.5))
        assert (reading.max_charge_kw, reading.max_discharge_kw, reading.fault) == (5, 4, False)
        await b.write(3)
        assert written(device)[0] == (16, 47087, "0001")
        for power_kw, charge, discharge, way in ((0, 0, 0, 2), (-4, 0, 4000, 2), (2, 2000, 0, 1)):
            await b.read(6)
            await b.write(power_kw)
            sizes = [(16, 47247, f"0000 {charge:04X}"), (16, 47249, f"0000 {discharge:04X}")]
            assert written(device) == [(16, 47083, "0001"), *sizes, (16, 47100, f"{way:04X}")]


async def test_a_smartlogger_limits_all_its_inverters_in_tenths_of_a_percent(tmp_path):
    device = FixedDevice(unit0={40521: "0001 3880", 40525: "0001 24F8"})
    async with bench(tmp_path, device, "generator", "huawei-smartlogger", rated_kw=200) as b:
        assert (await b.read()).power_kw == 75
        await b.write(50)
    assert written(device) == [(16, 40428, "00FA")]


@pytest.mark.parametrize(("model", "factor"), [("0005", 1), ("0500", 1), ("0006", 10), ("0601", 10)])
async def test_a_deye_is_read_in_its_models_unit_and_never_written(tmp_path, model, factor):
    device = FixedDevice(unit1={0: model, 500: "0002", 588: "0037 0000 FE0C", 672: "0258 0190 0000 0000"})
    beside = {"generator": {"profile": "deye-hybrid"}}
    async with bench(tmp_path, device, "battery", "deye-hybrid-battery", beside=beside) as b:
        for _ in range(3):
            reading = await b.read(50)
            await b.fleet.write(setpoints(pv=0, battery=-5))
        assert (reading.power_kw, reading.soc_percent, reading.read_only) == (0.5 * factor, 55, True)
        assert b.fleet.latest().generators["pv"].power_kw == approx(factor)
        assert b.fleet.troubles().keys().isdisjoint({"pv", "battery"})
    assert device.writes == []


METERS = {
    "sungrow-sh-meter": FixedDevice(
        INPUT, unit1={13009: "E890 FFFF", 13036: "2710 0000", 13045: "1388 0000", 5743: "03E8 07D0 0BB8"}
    ),
    "huawei-power-sensor": FixedDevice(
        unit0={37107: "FFFF FC18 FFFF F830 FFFF F448 FFFF E890", 37119: "0000 C350 0001 86A0"}
    ),
    "huawei-smartlogger-meter": FixedDevice(
        unit11={
            32272: "0000 0064 0000 00C8 0000 012C 0000 1770",
            32349: "0000 0000 0001 86A0",
            32357: "0000 0000 0000 C350",
        }
    ),
    "deye-hybrid-meter": FixedDevice(unit1={522: "2710 0000 1388 0000", 613: "03E8 07D0 0BB8", 625: "1770"}),
}


@pytest.mark.parametrize("profile", METERS)
async def test_the_meters_of_inverters_read_import_as_positive(tmp_path, profile):
    async with bench(tmp_path, METERS[profile], "meter", profile) as b:
        reading = await b.read()
    seen = (reading.power_kw, *reading.currents_a, reading.import_kwh, reading.export_kwh)
    assert seen == approx((6, 10, 20, 30, 1000, 500))


async def test_the_site_file_names_a_victron_bms_at_another_unit_id(tmp_path):
    device = FixedDevice(unit227={}, unit100={843: "0000"}, unit1={256: "0000 9C40", 266: "022B"})
    async with bench(tmp_path, device, "battery", "victron-ess", bms_unit=1) as b:
        reading = await b.read()
    assert (reading.power_kw, reading.soc_percent) == approx((40, 55.5))
