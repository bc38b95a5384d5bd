"""A Modbus TCP server of fixed bytes. It shares no code with the client, the simulator or pymodbus."""

import asyncio
import struct
from contextlib import asynccontextmanager, suppress

from controller.clock import SteppedClock
from controller.devices.fleet import Fleet
from tests.devices.rig import START, make_site, setpoints

HOLDING, INPUT = 3, 4


class FixedDevice:
    """Registers are given in hexadecimal, as they go on the wire. Those in between read as zero."""

    def __init__(self, function=HOLDING, **units):
        self.function = function
        self.words = {}
        self.units = {int(name.removeprefix("unit")) for name in units}
        self.reads = []
        self.writes = []
        """As (unit, function, address, hexadecimal)."""
        self.after_read = lambda: None
        self.refuses = lambda address, count: False
        for name, registers in units.items():
            for address, text in registers.items():
                self.put(int(name.removeprefix("unit")), address, text)

    def put(self, unit, address, text):
        data = bytes.fromhex(text)
        self.words |= {(unit, address + n): data[2 * n : 2 * n + 2] for n in range(len(data) // 2)}

    def _answer(self, unit, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        if unit not in self.units:
            return bytes([function | 0x80, 11])
        if self.refuses(address, 1 if function == 6 else count) or function not in (self.function, 6, 16):
            return bytes([function | 0x80, 2])
        if function == self.function:
            self.reads.append((address, count))
            data = b"".join(self.words.get((unit, address + n), b"\0\0") for n in range(count))
            self.after_read()
            return bytes([function, len(data)]) + data
        data = request[3:] if function == 6 else request[6:]
        self.writes.append((unit, function, address, data.hex(" ", 2).upper()))
        self.put(unit, address, data.hex())
        return request[:5]

    async def serve(self, reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                answer = self._answer(unit, await reader.readexactly(length - 1))
                writer.write(struct.pack(">HHHB", transaction, 0, len(answer) + 1, unit) + answer)
        writer.close()

    @asynccontextmanager
    async def listening(self):
        async with await asyncio.start_server(self.serve, "127.0.0.1", 0) as server:
            yield f"modbus://127.0.0.1:{server.sockets[0].getsockname()[1]}"


def sunspec(*models, base=40000):
    """Registers for a chain of (id, length, {offset: hexadecimal}). Other points read as 0x8000."""
    registers, address = {base: "5375 6E53"}, base + 2
    for model, length, points in models:
        registers[address] = f"{model:04X}{length:04X}" + "8000" * length
        registers |= {address + offset: text for offset, text in points.items()}
        address += length + 2
    return registers | {address: "FFFF"}


class Bench:
    def __init__(self, fleet, clock, device_id):
        self.fleet, self.clock, self._id = fleet, clock, device_id

    async def read(self, seconds=1):
        self.clock.advance(seconds)
        seen = await self.fleet.read()
        return {**seen.meters, **seen.generators, **seen.batteries, **seen.chargers}.get(self._id)

    async def write(self, power_kw):
        await self.fleet.write(setpoints(**{self._id: power_kw}))

    @property
    def trouble(self):
        return self.fleet.troubles().get(self._id)


@asynccontextmanager
async def bench(folder, device, table, profile, *, clock=None, beside=None, **keys):
    """The real client on a fixed device. `table` is meter, generator, battery or chargers.

    `beside` gives the keys of other tables whose devices are at the same url.
    """
    async with device.listening() as url:
        tables = {table: {"profile": profile, **keys}, **(beside or {})}
        site, profiles = make_site(folder, **{name: {"url": url, **each} for name, each in tables.items()})
        clock = clock or SteppedClock(START)
        async with Fleet(site, profiles, clock, folder, lockstep=True) as fleet:
            await fleet.ready(30)
            device_id = {"meter": "grid", "generator": "pv", "battery": "battery", "chargers": "A1"}[table]
            yield Bench(fleet, clock, device_id)
