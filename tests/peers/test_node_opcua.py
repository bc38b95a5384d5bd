"""Our OPC UA client against node-opcua, in real time."""

import asyncio
import time
from contextlib import asynccontextmanager

import pytest

from controller.clock import SystemClock
from controller.devices.fleet import Fleet
from controller.devices.opcua import link, session
from controller.devices.opcua.certificates import Identity, Keyring, der
from controller.devices.readings import ChargerState, Setpoints
from controller.site.connection import Address
from tests.devices.proxy import Proxy
from tests.devices.rig import make_site, opcua, until
from tests.peers.node import NodeChargers

pytestmark = pytest.mark.xdist_group("node-opcua")
DEPARTURE = 1_900_000_000


@pytest.fixture(scope="module")
def peer(tmp_path_factory):
    with NodeChargers(tmp_path_factory.mktemp("node-opcua")) as peer:
        yield peer


def ids(count):
    return [f"A{n + 1}" for n in range(count)]


@asynccontextmanager
async def fleet_for(folder, url, count=2, **keys):
    site, profiles = make_site(folder, chargers=opcua(count, url=url, **keys))
    async with Fleet(site, profiles, SystemClock(), folder) as fleet:
        await fleet.ready(30)
        yield fleet


async def drives(fleet, chargers_kw):
    """Cycle until every car draws its setpoint."""

    async def cycle():
        seen = (await fleet.read()).chargers
        await fleet.write(Setpoints(chargers_kw=chargers_kw))
        drawn = {id_: seen[id_].power_kw for id_ in chargers_kw if id_ in seen}
        return drawn == pytest.approx(chargers_kw) and seen

    return await until(cycle)


async def loses(fleet):
    async def is_unknown():
        return not (await fleet.read()).chargers

    await until(is_unknown)


async def complaint(fleet, part):
    async def says_so():
        await fleet.read()
        return part in (detail := getattr(fleet.troubles().get("A1"), "detail", "")) and detail

    return await until(says_so)


async def trust_server(folder, url):
    address = Address.parse(url)
    _, certificate = session.encrypted_endpoint(await session.endpoints_of(address, 10))
    Keyring(folder).trust(address, certificate)


async def test_reads_and_writes_inside_the_servers_limits(peer, tmp_path):
    car = {"SocPercent": 40, "RequestedEnergyKwh": 25.5, "DepartureTime": DEPARTURE, "DischargeAllowed": True}
    peer.start(ids(30), car=car, max_per_request=7, max_per_subscription=200)
    async with fleet_for(tmp_path, peer.url, 30, failsafe_kw=4.5) as fleet:
        seen = await drives(fleet, {id_: 5 + n / 8 for n, id_ in enumerate(ids(30))})
        assert fleet.troubles().keys() == {"grid"}
    first = seen["A1"]
    assert (first.state, first.session_id, first.soc_percent) == (ChargerState.CHARGING, "A1-1", 40)
    assert (first.requested_kwh, first.departure, first.discharge_allowed) == (25.5, DEPARTURE, True)
    assert first.capacity_kwh is first.currents_a is None
    state = peer.state()
    held = {
        (each["FailsafeKw"], each["FailsafeTimeoutS"], each["writes"]) for each in state["chargers"].values()
    }
    assert held == {(4.5, 45, 1)}
    assert state["sessions"] == 0


@pytest.mark.parametrize(("least_ms", "asked_s", "age_s"), [(0, None, None), (5000, None, 5), (100, 2, 2)])
async def test_the_sampling_interval_that_is_granted_counts_in_a_readings_age(
    peer, tmp_path, least_ms, asked_s, age_s
):
    peer.start(ids(1), min_sampling_ms=least_ms)
    async with fleet_for(tmp_path, peer.url, 1, sampling_interval_s=asked_s) as fleet:
        seen = await fleet.read()
    assert ("A1" in seen.chargers, seen.ages_s.get("A1")) == (True, age_s)


async def test_an_overloaded_servers_values_are_used_but_count_as_old(peer, tmp_path):
    peer.start(ids(2), min_sampling_ms=100)
    async with fleet_for(tmp_path, peer.url) as fleet:
        peer.set("A1", overloaded=True)
        await complaint(fleet, "values may be old")
        seen = await fleet.read()
        assert (seen.chargers.keys(), seen.ages_s.keys()) == ({"A1", "A2"}, {"A1"})
        peer.set("A1", overloaded=False)

        async def is_fresh():
            return not (await fleet.read()).ages_s

        await until(is_fresh)
        assert "A1" not in fleet.troubles()


async def test_a_restart_with_other_namespace_indexes(peer, tmp_path):
    peer.start(ids(2))
    async with fleet_for(tmp_path, peer.url) as fleet:
        await drives(fleet, {"A1": 7, "A2": 5})
        await asyncio.to_thread(peer.stop)
        await loses(fleet)
        assert fleet.troubles()["A1"].kind == "unreachable"
        await asyncio.to_thread(peer.start, ids(2), namespaces_before=3)
        await drives(fleet, {"A1": 7, "A2": 5})
    assert peer.state()["chargers"]["A2"]["FailsafeTimeoutS"] == 45


async def test_a_charger_whose_writes_hang_is_singled_out(peer, tmp_path):
    peer.start(ids(12))
    async with fleet_for(tmp_path, peer.url, 12, timeout_s=0.4) as fleet:
        await drives(fleet, dict.fromkeys(ids(12), 8))
        peer.set("A3", hangs=True)

        async def only_it_is_in_trouble():
            await fleet.read()
            await fleet.write(Setpoints(chargers_kw=dict.fromkeys(ids(12), 6)))
            return fleet.troubles().keys() == {"grid", "A3"}

        await until(only_it_is_in_trouble)
        assert fleet.troubles()["A3"].kind == "write-failed"
        await drives(fleet, {id_: 5 for id_ in ids(12) if id_ != "A3"})


async def test_each_refusal_says_what_to_do_and_ends_once_that_is_done(peer, tmp_path, monkeypatch):
    peer.start(ids(2), encrypted=True, user="wattyard", password="right")
    monkeypatch.setenv("PLC_PASSWORD", "wrong")
    login = {"security": None, "user": "wattyard", "password_secret": "PLC_PASSWORD"}
    keyring = Keyring(tmp_path)
    async with fleet_for(tmp_path, peer.url) as fleet:
        await complaint(fleet, 'insists on security; remove security = "none"')
    async with fleet_for(tmp_path, peer.url, **login) as fleet:
        assert "wattyard trust" in await complaint(fleet, "is not trusted yet")
    keyring.trust(Address.parse(peer.url), Identity.make("impostor").certificate)
    async with fleet_for(tmp_path, peer.url, **login) as fleet:
        await complaint(fleet, "has changed since it was trusted")
        assert peer.state()["sessionsMade"] == 0
        await trust_server(tmp_path, peer.url)
        assert str(keyring.certificate_path) in await complaint(fleet, "did not accept our certificate")
    peer.trust(der(keyring.identity().certificate))
    async with fleet_for(tmp_path, peer.url, **login) as fleet:
        assert "wrong" not in await complaint(fleet, 'refused the user "wattyard"')
    async with fleet_for(tmp_path, peer.url, security=None) as fleet:
        await complaint(fleet, "set user and password_secret")
    monkeypatch.setenv("PLC_PASSWORD", "right")
    async with fleet_for(tmp_path, peer.url, **login) as fleet:
        await drives(fleet, {"A1": 7, "A2": 5})


async def test_no_gap_over_many_channel_renewals_and_no_leak_over_20_broken_connections(
    peer, tmp_path, monkeypatch
):
    peer.start(ids(2), encrypted=True, policies=["Aes256_Sha256_RsaPss"], max_sessions=5)
    peer.trust(der(Keyring(tmp_path).identity().certificate))
    renewals = []
    renew = session.UnsupervisedClient.renew

    async def once(channel):
        monkeypatch.setattr(link, "RENEW_AT", 0.7)
        await renew(channel)
        renewals.append(channel)

    monkeypatch.setattr(session.UnsupervisedClient, "renew", once)
    monkeypatch.setattr(link, "LONGEST_RETRY_S", 0.05)
    async with Proxy(peer.port) as proxy:
        url = f"opc.tcp://127.0.0.1:{proxy.port}"
        await trust_server(tmp_path, url)
        async with fleet_for(tmp_path, url, security=None) as fleet:
            for n in range(8):
                # A Publish request is always waiting at the server, so each renewal is under traffic.
                monkeypatch.setattr(link, "RENEW_AT", 0)
                await drives(fleet, {"A1": 5 + n / 2})
                await drives(fleet, {"A2": 5 + n / 2})
            assert len(renewals) >= 7
            assert peer.state()["sessionsMade"] == 1
            assert b"A1.SetpointKw" not in proxy.sent

            for n in range(20):
                proxy.cut()
                await loses(fleet)
                await until(lambda: _has_chargers(fleet))
                assert peer.state()["sessions"] == 1, n
            await drives(fleet, {"A1": 6, "A2": 7})

            proxy.stalled, began = True, time.monotonic()
            await loses(fleet)
            assert time.monotonic() - began < 8


async def _has_chargers(fleet):
    return (await fleet.read()).chargers


def test_identify_finds_the_chargers_by_browsing_and_writes_nothing(peer, wattyard, tmp_path):
    peer.start(["P.1", "P.2"], namespaces_before=2)
    code, out, _ = wattyard("identify", peer.url, "--state-dir", tmp_path)
    assert code == 0 and 'ids = ["P.1", "P.2"]' in out and 'security = "none"' in out
    assert not any(each["writes"] for each in peer.state()["chargers"].values())
