"""pysunspec2 and mbpoll read our simulators, and our client reads modbus-serial."""

import asyncio
import json
import re
import shutil

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from controller.clock import SteppedClock
from controller.devices.fleet import Fleet
from tests.conftest import free_port
from tests.devices.rig import START, make_site, rig, setpoints
from tests.peers.node import NodePeer


def scanned(connection):
    (address,) = connection.addresses
    device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr=address.host, ipport=address.port, timeout=10)
    device.scan()
    device.close()
    return {model: found[0] for model, found in device.models.items()}


async def mbpoll(connection, *arguments, write=()):
    if not shutil.which("mbpoll"):
        pytest.skip("needs mbpoll: apt install mbpoll")
    (address,) = connection.addresses
    command = ["mbpoll", "-1", "-0", "-o", "10", "-p", address.port, *arguments, address.host, *write]
    process = await asyncio.create_subprocess_exec(*map(str, command), stdout=-1, stderr=-2)
    output = (await process.communicate())[0].decode()
    return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", output, re.M)], output


async def test_pysunspec2_reads_the_inverter_the_battery_and_the_meter(tmp_path):
    async with rig(tmp_path, meter={"profile": "sunspec-meter"}, generator={}, battery={}) as r:
        r.equipment.set("battery", power_kw=-4.25)
        r.equipment.set("grid", power_kw=-123.45)
        await r.cycle(pv=12, battery=-5)
        inverter = await asyncio.to_thread(scanned, r.site.generators[0])
        battery = await asyncio.to_thread(scanned, r.site.batteries[0])
        meter = await asyncio.to_thread(scanned, r.site.grid.meter)
    assert (inverter[1].Mn.value, inverter[1].SN.value) == ("Wattyard", "pv")
    assert inverter[103].W.cvalue == inverter[701].W.cvalue == 7500
    assert (inverter[103].St.value, inverter[701].InvSt.value, inverter[702].WMaxRtg.cvalue) == (4, 3, 20_000)
    limit = inverter[704]
    assert (limit.WMaxLimPctEna.value, limit.WMaxLimPct.cvalue, limit.WMaxLimPctRvrt.cvalue) == (1, 60, 50)
    assert (battery[701].W.cvalue, battery[802].SoC.cvalue, battery[713].SoC.cvalue) == (4250, 55, 55)
    assert battery[802].AChaMax.cvalue * battery[802].V.cvalue == 18_000
    control = battery[704]
    assert (control.WSet.cvalue, control.WSetRvrt.cvalue, control.WSetRvrtTms.value) == (5000, 0, 45)
    assert (meter[203].W.cvalue, meter[203].PhVphB.cvalue, meter[203].AphC.cvalue) == (-123_450, 231, 16.5)
    assert meter[203].TotWhImp.cvalue == 1_234_500


async def test_pysunspec2_curtails_and_releases_the_inverter(tmp_path):
    def write(**points):
        controls = scanned(r.site.generators[0])[123]
        for name, value in points.items():
            controls.points[name].cvalue = value
        controls.write()
        controls.device.close()

    async with rig(tmp_path, generator={}, dry_run=True) as r:
        await asyncio.to_thread(write, WMaxLimPct=25, WMaxLim_Ena=1)
        assert r.equipment.setpoint_kw("pv") == 5
        await asyncio.to_thread(write, WMaxLim_Ena=0)
        assert r.equipment.setpoint_kw("pv") is None


async def test_mbpoll_reads_the_meter_and_writes_to_a_charger(tmp_path):
    async with rig(tmp_path, dry_run=True) as r:
        meter, charger = r.site.grid.meter, r.site.charger_groups[0]
        assert (await mbpoll(meter, "-B", "-t", "3:float", "-r", 52))[0] == [12_500]
        assert (await mbpoll(meter, "-B", "-t", "3:float", "-r", 0, "-c", 4))[0] == [230, 231, 229.5, 20]
        assert "Illegal data address" in (await mbpoll(meter, "-t", "4", "-r", 52))[1]
        assert "failed to respond" in (await mbpoll(meter, "-a", 9, "-t", "3", "-r", 52))[1]
        await mbpoll(charger, "-B", "-t", "4:float", "-r", 1210, write=[10])
        assert r.equipment.setpoint_kw("A1") == pytest.approx(6.9)


async def test_mbpoll_reads_a_meter_that_sends_the_low_word_first(tmp_path):
    async with rig(tmp_path, meter={"profile": "carlo-gavazzi-em24"}) as r:
        assert (await mbpoll(r.site.grid.meter, "-t", "3:int", "-r", 40))[0] == [125_000]


async def test_the_driver_reads_and_commands_modbus_serial(tmp_path):
    port = free_port()
    registers = {"input": {0: 0x0001, 1: 0x1170, 2: 1}, "holding": dict.fromkeys(range(5), 0)}
    turbine = {"profile": "generic-wind-turbine", "url": f"modbus://127.0.0.1:{port}/1", "rated_kw": 100}
    site, profiles = make_site(tmp_path, generator=turbine)
    with NodePeer("modbus-serial", "registers.js", port, json.dumps(registers)) as peer:
        peer.answer()
        async with Fleet(site, profiles, SteppedClock(START), tmp_path, lockstep=True) as fleet:
            assert (await fleet.read()).generators["pv"].power_kw == 70
            await fleet.write(setpoints(pv=66))
        assert [peer.answer() for _ in range(5)] == [[2, 0], [3, 10_000], [4, 45], [0, 0x0001], [1, 0x01D0]]
