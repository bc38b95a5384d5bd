"""The site file's OCPP keys, and what `wattyard check` and `wattyard certificate` tell an installer."""

import asyncio
import re
import threading
import tomllib

import pytest

from controller.clock import SteppedClock, SystemClock
from controller.devices.commissioning import stations
from controller.devices.device import devices_of
from controller.devices.profiles.loading import load_profile, load_profiles
from controller.site.loading import load_site
from tests.conftest import ROOT
from tests.ocpp.rig import Station, group, write_ocpp_site
from tests.sites import NOON, chargers, site_table, write_site


def test_a_connector_keeps_its_address_when_its_charger_is_renamed(tmp_path):
    groups = group("P1", "P2", stations=["CP7/1", "CP7/2"]), group("CP8"), chargers("U")
    assert load_site(write_ocpp_site(tmp_path, *groups)).charger_addresses == {
        "P1": "ocpp:CP7/1",
        "P2": "ocpp:CP7/2",
        "CP8": "ocpp:CP8/1",
        "U": "opc.tcp://127.0.0.1:14840 U",
    }


@pytest.mark.parametrize(
    ("groups", "ocpp", "message"),
    [
        ([group(stations=["CP7/0"])], {}, "stations[0]: should be a station id and a connector from 1 to 99"),
        ([group("A", "B", stations=["CP7"])], {}, "stations lists 1, but needs one for each of 2 ids"),
        ([group("A", "B", stations=["S", "S/1"])], {}, '"B" and "A" are both connector 1 of the station "S"'),
        ([group("A"), group("B", stations=["A/2"], profile="ocpp-timxon")], {}, "needs the same profile"),
        ([group(lease_s=19)], {}, "lease_s: should be greater than or equal to 20"),
        ([group(url="modbus://127.0.0.1")], {}, "url: an OCPP station dials the controller"),
        ([group(security="none")], {}, "security: is not for OCPP chargers; set it in [ocpp]"),
        ([group(password_secret="X")], {}, "password_secret: stations have no password"),
        ([group(profile="alfen-ng9xx")], {}, "chargers[0].url: is required"),
        ([chargers("A", lease_s=60)], {}, "lease_s: is only for OCPP chargers"),
        ([group()], {"listen": "8887"}, "ocpp.listen: should be a host and port"),
        ([group()], {"hosts": ["yard"]}, 'hosts goes with security = "tls"'),
        ([group()], {"security": "tls", "certificate": "a.pem"}, "certificate and key_secret go together"),
    ],
)
def test_a_mistake_in_the_site_file_is_named(tmp_path, wattyard, groups, ocpp, message):
    code, _, error = wattyard("check", write_ocpp_site(tmp_path, *groups, ocpp=ocpp))
    assert code == 2
    assert message in error


def test_the_manuals_examples_load_and_a_password_is_the_default(tmp_path, wattyard):
    site, *_, profile = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "ocpp.md").read_text(), re.S)
    code, out, _ = wattyard("check", write_site(tmp_path, site_table() | tomllib.loads(site)))
    assert code == 0
    assert "missing here are OCPP_PASSWORD_CP7" in out
    (tmp_path / "mine.toml").write_text(profile)
    assert load_profile(tmp_path / "mine.toml").protocol == "ocpp"


def test_certificates_are_made_for_the_site_and_for_a_station(tmp_path, wattyard):
    path = write_ocpp_site(tmp_path, ocpp={"security": "certificate", "hosts": ["yard.example.org"]})
    code, out, _ = wattyard("certificate", path, "--state-dir", tmp_path)
    assert (code, "ocpp-root.pem" in out, "yard.example.org" in out, "OPC UA" in out) == (
        0,
        True,
        True,
        False,
    )
    assert wattyard("certificate", path, "--station", "A", "--state-dir", tmp_path)[0] == 0
    assert (tmp_path / "pki" / "stations" / "A.pem").stat().st_mode & 0o777 == 0o600
    assert wattyard("certificate", path, "--station", "Z", "--state-dir", tmp_path)[0] == 2


def test_check_shows_what_each_station_can_do_and_changes_nothing(tmp_path, wattyard):
    path, checked = write_ocpp_site(tmp_path), threading.Event()
    url, station = f"ws://{load_site(path).ocpp.listen}", Station(SystemClock())
    station.statuses[1], station.transactions[1], station.power_kw = "Charging", (7, 0), 6.9

    async def dial():
        await asyncio.gather(Station(SystemClock(), "CP9").dial(url), return_exceptions=True)
        await station.dial(url)
        await station.boot()
        await asyncio.to_thread(checked.wait)
        await station.hang_up()

    (thread := threading.Thread(target=asyncio.run, args=[dial()])).start()
    try:
        _, out, _ = wattyard("check", path, "--devices", "--state-dir", tmp_path)
    finally:
        checked.set()
        thread.join()
    for line in (
        "state charging, power_kw 6.90",
        "Station A: OCPP 1.6, Acme One",
        "Limits: in A or W, highest stack level 3, periods unknown",
        'Unknown station "CP9" dialled from 127.0.0.1',
        "To prove that a limit lapses, add --lapse A",
    ):
        assert line in out
    assert {action for action, _ in station.received} == {"GetConfiguration", "TriggerMessage"}


@pytest.mark.parametrize(
    ("failsafe_a", "fault", "verdict"),
    [
        (0, None, "lapsed by itself"),
        (6, None, "lapsed by itself"),
        (0, "no second period", "it was not at its fallback"),
        (0, "car is full", "had no effect"),
    ],
)
async def test_a_lease_is_let_lapse_as_proof(tmp_path, monkeypatch, failsafe_a, fault, verdict):
    site = load_site(path := write_ocpp_site(tmp_path, group(failsafe_a=failsafe_a)))
    devices = [each for each in devices_of(site, load_profiles(site, path)) if each.profile.ocpp]
    station = Station(clock := SteppedClock(NOON))

    async def let_time_pass(link):
        clock.advance(5)
        for profile in station.profiles.values() if fault == "no second period" else ():
            del profile["schedule"]["chargingSchedulePeriod"][1:]
        await station.draw(0 if fault == "car is full" else station.limit_kw())
        link.collect()

    monkeypatch.setattr(stations, "_look", let_time_pass)
    async with stations.listening(site, devices, clock, tmp_path) as link:
        await station.dial(f"ws://{site.ocpp.listen}")
        await station.boot()
        await station.plug_in()
        await link.gather(1)
        proof = await stations.let_lease_lapse(link, link.clients[0], clock)
        await station.hang_up()
    assert (proof.holds, verdict in proof.text) == (fault is None, True)
    if fault != "car is full":
        assert station.limit_kw() == failsafe_a * 230 * 3 / 1000
