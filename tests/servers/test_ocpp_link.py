"""A simulated station's WebSocket, against a central system written on PyPI's `ocpp`."""

import asyncio
import contextlib
import importlib

import pytest
from ocpp.routing import on
from websockets.asyncio.server import basic_auth, serve
from websockets.exceptions import ConnectionClosed

from simulators.scenarios.faults import Fault
from simulators.servers.ocpp.link import Access, Link
from tests.servers.ocpp_bench import VERSIONS, Bench, iso
from tests.sites import NOON, car

PASSWORD = "a-password-of-20-chr"


def central_for(version, socket):
    package = importlib.import_module(f"ocpp.v{version.replace('.', '')}")
    results, accepted = package.call_result, {"status": "Accepted"}

    class Central(package.ChargePoint):
        @on("BootNotification")
        def boot(self, **_):
            return results.BootNotification(current_time=iso(NOON), interval=600, status="Accepted")

        @on("StatusNotification")
        def status(self, **_):
            return results.StatusNotification()

        @on("Authorize")
        def authorize(self, **_):
            return results.Authorize(accepted)

        @on("StartTransaction")
        def start_transaction(self, **_):
            return results.StartTransaction(7, accepted)

        @on("TransactionEvent")
        def event(self, **_):
            return results.TransactionEvent()

        @on("NotifyEVChargingNeeds")
        def needs(self, **_):
            return results.NotifyEVChargingNeeds(**accepted)

    return Central("CP", socket)


class Line:
    """A station that has just been switched on, and the sockets that the central system accepted."""

    def __init__(self, version, quirks, password):
        self.bench = Bench(version, car("A", after_s=1))
        self.bench.disconnect()
        self.bench.have(*quirks)
        self.bench.station.registration = None
        self.sockets, self.dials, self.url = [], [], None
        self.link = Link(self.bench.station, lambda _: self._access(password))

    def _access(self, password):
        self.dials.append(self.bench.plant.monotonic())
        return Access(self.url, password)

    async def serve(self, socket):
        self.sockets.append(socket)
        with contextlib.suppress(ConnectionClosed):
            await central_for(self.bench.version, socket).start()

    async def run(self, seconds):
        for _ in range(seconds):
            self.bench.run(1)
            self.link.tick()
            await self.link.idle.wait()


@contextlib.asynccontextmanager
async def dialling(version="1.6", quirks=(), password=PASSWORD):
    line = Line(version, quirks, password)
    async with serve(
        line.serve,
        "127.0.0.1",
        0,
        select_subprotocol=lambda _, offered: offered[0] if offered else None,
        process_request=basic_auth(credentials=("CP", PASSWORD)),
    ) as server:
        line.url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        try:
            yield line
        finally:
            await line.link.close()


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_station_logs_in_boots_and_charges(version):
    async with dialling(version) as line:
        await line.run(8)
        (socket,) = line.sockets
        assert (socket.request.path, socket.subprotocol) == ("/CP", f"ocpp{version}")
        assert line.bench.power_kw() > 11
        assert not line.bench.station.outbox.transactions


async def test_a_refused_station_waits_longer_each_time_up_to_a_limit():
    async with dialling(password="wrong") as line:
        await line.run(45)
    waits = [later - earlier for earlier, later in zip(line.dials, line.dials[1:], strict=False)]
    assert not line.sockets
    assert all(least <= wait <= least + 2 for least, wait in zip((1, 2, 4, 8, 8), waits[:5], strict=True))


async def test_an_offline_station_hangs_up_and_dials_again_when_the_fault_ends():
    async with dialling() as line:
        await line.run(1)
        line.bench.connectors[1].faults["offline"] = Fault(kind="offline", device="B")
        await line.run(20)
        await line.sockets[0].wait_closed()
        line.bench.connectors[1].faults.clear()
        await line.run(1)
        assert line.dials == [1, 22]


@pytest.mark.parametrize(("is_clean", "connections"), [(True, 1), (False, 2)])
async def test_a_station_with_no_redial_comes_back_only_after_a_dropped_connection(is_clean, connections):
    async with dialling(quirks=["no-redial"]) as line:
        await line.run(1)
        await line.sockets[0].close() if is_clean else line.sockets[0].transport.abort()
        while line.bench.station.is_connected:  # noqa: ASYNC110
            await asyncio.sleep(0)
        await line.run(10)
        assert len(line.sockets) == connections


async def test_a_station_may_offer_no_subprotocol_and_ignore_pings():
    async with dialling(quirks=["no-subprotocol", "ignores-pings"]) as line:
        await line.run(1)
        (socket,) = line.sockets
        pong = await socket.ping()
        # The station answers a call that was sent later, so it has seen the ping.
        answered = asyncio.Event()
        line.link.on_frame = lambda is_sent, text: is_sent and answered.set()
        await socket.send('[2,"x","ClearCache",{}]')
        await answered.wait()
        line.bench.station.send_heartbeat()
        await line.run(1)
        assert (socket.subprotocol, pong.done()) == (None, False)
