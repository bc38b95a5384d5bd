"""Modbus RTU on a pseudo-terminal and through a gateway: against fixed frames, and the simulator."""

import asyncio
import os
import tty
from contextlib import asynccontextmanager

import pytest
from pytest import approx

from controller.clock import SteppedClock
from controller.devices.device import devices_of
from controller.devices.modbus.connection import LinkError, ModbusConnection, ModbusRefusedError, SilenceError
from controller.devices.modbus.registers import Block
from controller.devices.simulated import is_simulated, mark_simulated
from controller.inputs.errors import InputError
from controller.site.connection import Address
from simulators.servers import DeviceServers, on_free_ports
from tests.devices.rig import START, FakeEquipment, make_site, rig

# The example in Eastron's manual: the voltage of L1, 230.2 V, from unit id 1.
REQUEST, ANSWER = bytes.fromhex("01 04 0000 0002 71CB"), bytes.fromhex("01 04 04 4366 3334 1B38")
VOLTAGE = Block(1, "input", 0, 2)


def framed(text):
    """Add the checksum, bit by bit as the specification describes it."""
    data, crc = bytes.fromhex(text), 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return data + crc.to_bytes(2, "little")


def connection_to(folder, url):
    return ModbusConnection(devices_of(*make_site(folder, meter={"url": url}))[:1])


@asynccontextmanager
async def line(folder):
    """Our connection on one end of a pseudo-terminal, its requests, and a way to answer them."""
    far, near = os.openpty()
    tty.setraw(near)
    requests, loop = asyncio.Queue(), asyncio.get_running_loop()
    loop.add_reader(far, lambda: requests.put_nowait(os.read(far, 300)))
    connection = connection_to(folder, f"modbus-serial://{os.ttyname(near)}?baud=115200&parity=even")
    try:
        yield connection, requests, lambda data: os.write(far, data)
    finally:
        connection.close()
        loop.remove_reader(far)
        os.close(far)
        os.close(near)


@pytest.mark.parametrize("before", [b"", b"\x00\xff", framed("02 04 04 1111 2222"), framed("01 04 02 1111")])
async def test_an_answer_is_found_byte_by_byte_after_noise_and_other_frames(tmp_path, before):
    async with line(tmp_path) as (connection, requests, send):
        reading = asyncio.create_task(connection.read(VOLTAGE, 10))
        assert await requests.get() == REQUEST
        for byte in before + ANSWER:
            send(bytes([byte]))
            await asyncio.sleep(0)
        assert await reading == [0x4366, 0x3334]


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (ANSWER.replace(b"\x66", b"\x67"), LinkError, "wrong checksum"),
        (framed("01 84 02"), ModbusRefusedError, "illegal address"),
    ],
)
async def test_a_damaged_answer_and_an_exception_are_told_at_once(tmp_path, answer, error, message):
    async with line(tmp_path) as (connection, requests, send):
        reading = asyncio.create_task(connection.read(VOLTAGE, 30))
        await requests.get()
        send(answer)
        with pytest.raises(error, match=message):
            await reading


async def test_a_late_answer_is_not_taken_for_other_registers(tmp_path):
    async with line(tmp_path) as (connection, requests, send):
        with pytest.raises(SilenceError):
            await connection.read(VOLTAGE, 0.05)
        assert await requests.get() == REQUEST
        reading = asyncio.create_task(connection.read(Block(1, "input", 52, 2), 0.5))
        await asyncio.sleep(0)
        send(ANSWER)
        assert await requests.get() == framed("01 04 0034 0002")
        send(framed("01 04 04 45BB 8000"))
        assert await reading == [0x45BB, 0x8000]


async def test_a_port_that_is_missing_or_in_use_is_named_with_the_cause(tmp_path):
    with pytest.raises(LinkError, match=r"cannot open .*/absent: there is no such port"):
        await connection_to(tmp_path, f"modbus-serial://{tmp_path}/absent").read(VOLTAGE, 1)
    with pytest.raises(LinkError, match="not a serial port"):
        await connection_to(tmp_path, f"modbus-serial://{tmp_path}/site.toml").read(VOLTAGE, 1)
    url = f"modbus-serial://{tmp_path}/rs485"
    async with rig(tmp_path, meter={"url": url}):
        with pytest.raises(LinkError, match="another program is using it"):
            await connection_to(tmp_path, url).read(VOLTAGE, 1)


def on_one_line(url):
    chargers = {"ids": ["A1", "A2"], "profile": "abb-terra-ac", "url": [url.format(2), url.format(3)]}
    return {"meter": {"url": url.format(1)}, "chargers": chargers | {"timeout_s": 0.3}}


@pytest.mark.parametrize("url", ["modbus-serial://FOLDER/rs485?unit={}", "modbus-rtu://127.0.0.1:1/{}"])
async def test_units_share_a_line_and_come_back_after_silence_and_unplugging(tmp_path, url):
    async with rig(tmp_path, **on_one_line(url.replace("FOLDER", str(tmp_path)))) as r:
        seen = await r.cycle(2, A1=6.9, A2=11.04)
        assert (seen.meters["grid"].power_kw, len(seen.chargers)) == (12.5, 2)
        assert [r.equipment.setpoint_kw(id_) for id_ in ("A1", "A2")] == approx([6.9, 11.04])
        r.fault("silence", "A1", lasts_s=3)
        seen = await r.cycle(2)
        assert (list(seen.meters), list(seen.chargers)) == (["grid"], ["A2"])
        r.fault("offline", "grid", lasts_s=3)
        assert not (await r.cycle(2)).meters
        for _ in range(3):
            await r.cycle(5, A1=4.14, A2=0)
        assert (r.equipment.setpoint_kw("A1"), r.troubles()) == (approx(4.14), {})
    assert not (tmp_path / "rs485").is_symlink()


async def test_the_simulator_replaces_no_file_and_the_demo_needs_no_port(tmp_path):
    (tmp_path / "mine").write_text("kept")
    site, profiles = make_site(tmp_path, **on_one_line(f"modbus-serial://{tmp_path}/mine?unit={{}}"))
    clock = SteppedClock(START)
    with pytest.raises(InputError, match="cannot make a serial port here"):
        await DeviceServers(site, profiles, FakeEquipment(site, clock), clock).__aenter__()
    assert (tmp_path / "mine").read_text() == "kept"
    assert on_free_ports(site).grid.meter.url.startswith("modbus-rtu://127.0.0.1:")


@pytest.mark.parametrize(("name", "is_marked"), [("rs485", True), ("site.toml", False)])
def test_a_meter_on_a_port_that_exists_is_never_marked_as_simulated(tmp_path, name, is_marked):
    site, _ = make_site(tmp_path, meter={"url": f"modbus-serial://{tmp_path}/{name}"})
    with mark_simulated(site):
        assert is_simulated(site) == is_marked


@pytest.mark.parametrize(
    "url",
    [
        "modbus-serial:///dev/serial/by-path/pci-0000:00:14.0-usb-0:1:1.0-port0?unit=7&baud=19200&parity=even",
        "modbus-serial:///dev/ttyS0",
        "modbus-rtu://gateway:4196/3",
    ],
)
def test_an_rtu_url_is_shown_as_it_was_written(url):
    assert Address.parse(url).url == url


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("modbus-serial://dev/ttyUSB0", "with three slashes"),
        ("modbus-serial:///dev/ttyUSB0?baudrate=9600", 'did you mean "baud"?'),
        ("modbus-serial:///dev/ttyUSB0?baud=9601", "baud should be one of 1200,"),
        ("modbus-serial:///dev/ttyUSB0?parity=E", "parity should be one of none, even, odd"),
        ("modbus-serial:///dev/ttyUSB0?unit=1&unit=2", "gives unit twice"),
        ("modbus-serial:///dev/ttyUSB0?unit=0", "addresses every device on the line"),
        ("modbus-serial:///dev/ttyUSB0?unit=2&baud=19200", "needs the same protocol, path, serial settings"),
        ("modbus-rtu://gateway/0", "addresses every device on the line"),
    ],
)
def test_a_mistake_in_an_rtu_url_is_named(tmp_path, url, message):
    with pytest.raises(InputError) as caught:
        make_site(tmp_path, meter={"url": "modbus-serial:///dev/ttyUSB0"}, chargers={"url": url})
    assert "chargers[0].url" in str(caught.value)
    assert message in str(caught.value)
