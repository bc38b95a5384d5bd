"""Who may connect, under each security profile, and what a bad station can do to the others."""

import asyncio
import base64
import copy
import json
import random
import socket
import ssl
from contextlib import suppress

import pytest
from websockets.exceptions import ConnectionClosed, InvalidMessage, InvalidStatus

from controller.devices.ocpp import rpc
from controller.devices.ocpp.certificates import Authority
from controller.inputs.errors import InputError
from tests.ocpp.rig import ENERGY, POWER, VERSIONS, Station, group, iso, rig

PASSWORD = "00112233445566778899aabbccddeeff"


def basic(credentials):
    return {"additional_headers": {"Authorization": "Basic " + base64.b64encode(credentials).decode()}}


async def refusal(r, id_="A", **options):
    with pytest.raises(InvalidStatus) as refused:
        await Station(r.clock, id_).dial(r.url, **options)
    await r.fleet.read()
    return refused.value.response.status_code


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("state"))


def client_tls(authority, folder=None, station=None):
    context = ssl.create_default_context(cafile=authority.root_path)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    if station:
        (folder / "station.pem").write_bytes(authority.for_station(station))
        context.load_cert_chain(folder / "station.pem")
    return context


async def test_a_station_needs_its_own_password(tmp_path, monkeypatch):
    monkeypatch.setenv("OCPP_PASSWORD_A_1", PASSWORD)
    async with rig(tmp_path, group("A", "B", stations=["A:1", "B"]), ocpp={"security": "password"}) as r:
        assert await refusal(r, "A:1") == 401
        assert "it sent no password" in r.trouble()
        for wrong in (b"A:1:guess", b"A:1:", f"B:{PASSWORD}".encode(), b"\xff"):
            assert await refusal(r, "A:1", **basic(wrong)) == 401
        assert await refusal(r, "B", **basic(b"B:")) == 401
        assert "put one in the secret OCPP_PASSWORD_B" in r.trouble("B")
        for password in (PASSWORD.encode(), bytes.fromhex(PASSWORD)):
            await r.connect(Station(r.clock, "A:1"), **basic(b"A:1:" + password))
            assert await refusal(r, "A:1") == 401
            assert await r.reading()


async def test_tls_uses_a_certificate_from_the_sites_own_authority_and_a_password(tmp_path, monkeypatch):
    monkeypatch.setenv("YARD", PASSWORD)
    async with rig(tmp_path, group(password_secret="YARD"), ocpp={"security": "tls"}) as r:
        tls = client_tls(Authority(tmp_path))
        assert await refusal(r, ssl=tls) == 401
        await r.connect(Station(r.clock), ssl=tls, **basic(f"A:{PASSWORD}".encode()))
        assert await r.reading()


async def test_a_station_needs_a_certificate_in_its_own_name(tmp_path, monkeypatch, authority):
    key, marker, certificate = authority.for_server(["127.0.0.1"]).decode().partition("-----BEGIN CERT")
    (tmp_path / "server.pem").write_text(marker + certificate)
    monkeypatch.setenv("KEY", key)
    ocpp = {"security": "certificate", "certificate": "server.pem", "key_secret": "KEY"}
    async with rig(tmp_path, ocpp=ocpp | {"station_ca": str(authority.root_path)}) as r:
        with pytest.raises((OSError, InvalidMessage, ConnectionClosed)):
            await Station(r.clock).dial(r.url, ssl=client_tls(authority))
        assert await refusal(r, ssl=client_tls(authority, tmp_path, "B")) == 401
        await r.connect(Station(r.clock), ssl=client_tls(authority, tmp_path, "A"))
        assert await r.reading()

    monkeypatch.setenv("KEY", "no key")
    with pytest.raises(
        InputError, match=r"server\.pem: is no PEM certificate, or the secret KEY is not its key"
    ):
        async with rig(tmp_path, ocpp=ocpp):
            pass


async def test_unknown_stations_and_connectors_are_listed_for_the_installer(tmp_path):
    async with rig(tmp_path) as r:
        assert [await refusal(r, f"CP{n:02}\n") for n in range(25)] == [404] * 25
        assert r.trouble("ocpp").startswith(
            'unknown-station: refused, since the site file lacks them: "CP00" from 127.0.0.1, '
        )
        assert r.trouble("ocpp").count("from") == 20
        assert await refusal(r, subprotocols=["ocpp1.5"]) == 400
        assert "offers none of" in r.trouble()
        station = await r.station()
        await station.status("Available", 2)
        await r.cycle(1000)
        assert "also has A/2" in r.trouble()
        assert r.trouble("ocpp") is None


async def test_a_port_that_is_taken_is_an_alarm_until_it_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.devices.ocpp.link._LISTEN_AGAIN_S", 0.01)
    with socket.create_server(("127.0.0.1", 0)) as other:
        async with rig(tmp_path, ocpp={"listen": f"127.0.0.1:{other.getsockname()[1]}"}) as r:
            await r.fleet.ready(5)
            await r.cycle()
            assert "cannot listen on 127.0.0.1" in r.trouble()
            other.close()
            await r.station()
            assert await r.reading()


async def test_an_oversized_frame_or_a_flood_ends_only_that_connection(tmp_path):
    async with rig(tmp_path, group("A", "B"), lockstep=False) as r:
        good = await r.station("B")
        for send in (
            lambda bad: bad.socket.send("x" * (rpc.MAX_FRAME_BYTES + 1)),
            # Masked pings with no payload, the smallest frames that there are.
            lambda bad: asyncio.sleep(
                0, bad.socket.transport.write(b"\x89\x80\0\0\0\0" * rpc.MAX_FRAME_BYTES)
            ),
        ):
            bad = await r.station("A")
            with suppress(ConnectionClosed):
                await send(bad)
            await asyncio.wait_for(bad.socket.wait_closed(), 10)
            assert "currentTime" in await good.call("Heartbeat", {})


async def test_a_station_that_sends_too_fast_is_slowed_and_loses_nothing(tmp_path):
    async with rig(tmp_path, lockstep=False) as r:
        station, loop = await r.station(), asyncio.get_running_loop()
        began = loop.time()
        for _ in range(rpc.FRAME_BURST + 6):
            assert "currentTime" in await station.call("Heartbeat", {})
        assert loop.time() - began >= 5 / rpc.FRAMES_PER_S


ODD = [
    None,
    True,
    -1,
    0,
    1,
    2,
    2**70,
    1e308,
    float("nan"),
    "",
    "0",
    "Infinity",
    "\ud800",
    "x" * 3000,
    [],
    {},
    [[]],
    [{}],
]
ODD += ["0001-01-01T00:00:00+23:59", "2099-12-31T00:00:00Z", "Ended", "Charging", "Occupied", POWER, "kW"]


def mutated(value, draw):
    if isinstance(value, dict | list) and value and draw.random() < 0.85:
        key = draw.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value = copy.copy(value)
        value[key] = mutated(value[key], draw)
        if draw.random() < 0.15:
            del value[key]
        return value
    return draw.choice(ODD)


@pytest.mark.parametrize("version", VERSIONS)
async def test_fuzzed_frames_harm_no_other_station_and_never_stop_the_cycle(tmp_path, monkeypatch, version):
    monkeypatch.setattr("controller.devices.ocpp.station._TRIGGERED_WAIT_S", 0.01)
    draw, frames, failures = random.Random(version), [], []
    monkeypatch.setattr("controller.devices.ocpp.station.log.error", lambda *_, **said: failures.append(said))
    monkeypatch.setattr(
        "controller.devices.ocpp.station.log.exception", lambda *_, **said: failures.append(said)
    )
    async with rig(tmp_path, group("A", "B")) as r:
        bad, good = await r.station("A", version), await r.station("B")
        await good.plug_in()

        # A true stay gives the frames to damage.
        call = bad.call
        bad.call = lambda action, payload: (
            frames.append([2, "fuzz", action, payload]) or call(action, payload)
        )
        await bad.plug_in()
        await bad.draw(7, bad.value(ENERGY, 1000_100), bad.value("Current.Import", 10, "A", phase="L1"))
        await bad.stop()
        await bad.boot()
        await r.fleet.read()
        bad.call = call
        car = {
            "evTargetEnergyRequest": 9000,
            "targetSoC": 80,
            "evMaxEnergyRequest": 30_000,
            "evMinV2XEnergyRequest": -5,
        }
        needs = {
            "departureTime": iso(r.clock.now()),
            "v2xChargingParameters": car,
            "dcChargingParameters": {"stateOfCharge": 9},
        }
        frames.append([2, "fuzz", "NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs}])
        for action in ("SetChargingProfile", "GetConfiguration", "GetVariables", "SetVariables"):
            bad.overrides[action] = lambda _: (
                draw.random() < 0.3
                and {draw.choice(["status", "configurationKey", "getVariableResult"]): draw.choice(ODD)}
            )

        for cycle in range(20):
            for _ in range(20):
                frame = json.dumps(
                    mutated(mutated(draw.choice(frames), draw), draw)
                    if cycle % 2
                    else mutated(draw.choice(frames), draw)
                )
                junk = [frame[: draw.randrange(len(frame) + 1)], draw.randbytes(30), "[" * 5000, "9" * 5000]
                await bad.socket.send(frame if draw.random() < 0.9 else draw.choice(junk))
            assert "currentTime" in await call("Heartbeat", {})
            await good.draw(wanted_kw := 6.9 if cycle % 2 else 4.14)
            readings = await r.cycle(11, A=4.14, B=wanted_kw)
            assert readings.chargers["B"].power_kw == pytest.approx(wanted_kw)
            assert good.limit_kw() in (wanted_kw, 4.14, 0)
            assert "A" not in readings.chargers or abs(readings.chargers["A"].power_kw) < 100
        await r.cycle(11, B=8.28)
        assert (good.limit_kw(), r.trouble("B"), failures) == (8.28, None, [])
