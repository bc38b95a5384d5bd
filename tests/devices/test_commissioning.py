"""`wattyard check`, `certificate` and `trust`, as an installer uses them."""

import asyncio
import io
import re
import stat
from datetime import timedelta

import pytest

from controller.clock import SteppedClock
from controller.devices.opcua import certificates
from controller.devices.opcua.certificates import Keyring, fingerprint, thumbprint
from controller.devices.profiles.loading import BUILT_IN
from controller.devices.readings import ChargerState
from simulators.servers import DeviceServers
from tests.devices.fixed import INPUT, FixedDevice
from tests.devices.rig import START, FakeEquipment, make_site, opcua, rig
from tests.devices.test_profiles import BOX


@pytest.fixture
def run(wattyard, tmp_path):
    """Run a command on the site in `tmp_path`, in a thread so that the servers go on."""

    async def run(command, *arguments):
        code, out, err = await asyncio.to_thread(
            wattyard, command, tmp_path / "site.toml", "--state-dir", tmp_path, *arguments
        )
        return code, out + err

    return run


def lines_of(device_id, output):
    return re.search(rf"^{device_id} .*(\n {{2,}}.*)*", output, re.M)[0]


@pytest.mark.parametrize("name", ["harbour.toml", "jpl.toml"])
def test_the_reference_sites_are_valid(wattyard, shared, tmp_path, name):
    code, out, _ = wattyard("check", shared / "sites" / name, "--state-dir", tmp_path)
    assert code == 0
    assert re.search(r"Charger: (16|52) x", out)
    assert 'security = "none"' in out
    assert list(tmp_path.iterdir()) == []


async def test_check_warns_of_devices_that_do_not_fail_safe(run, tmp_path):
    make_site(tmp_path, generator={}, battery={"profile": "sma-sunny-island"})
    code, out = await run("check")
    assert code == 0
    assert 'batteries[0]: "sma-sunny-island": it does not fail safe: it has no timer' in out
    assert "if it has only SunSpec model 123, it does not fail safe" in out
    assert "falls back to a value that is set in the device itself" in out
    make_site(tmp_path, generator={}, battery={}, chargers={"profile": "keba-kecontact"}, export_limit_kw=20)
    assert "Warning" not in (await run("check"))[1].replace("Warning: grid.reserve_kw", "")


async def test_check_warns_of_what_a_profile_cannot_do(run, tmp_path):
    copy = BUILT_IN["sma-sunny-island"].read_text().replace('30775, type = "int32"', '30775, type = "int16"')
    title = "Victron GX with three-phase ESS, under external control"
    (tmp_path / "copy.toml").write_text(copy.replace("SMA Sunny Island", title))
    make_site(
        tmp_path, battery={"profile": "copy", "max_charge_kw": 40}, chargers={"min_a": 4, "failsafe_kw": 3}
    )
    code, out = await run("check")
    assert code == 0
    assert "looks like a copy of an older built-in profile" in out
    assert "read.power_kw holds 32.767 kW at most, too little for 40 kW" in out
    assert "cannot charge below 6 A, so its failsafe_kw of 3 is a pause" in out


async def test_check_exits_2_for_a_mistake(run, tmp_path):
    make_site(tmp_path)
    path = tmp_path / "site.toml"
    path.write_text(path.read_text().replace("alfen", "alfn"))
    code, out = await run("check")
    assert code == 2
    assert f'{path}: chargers[0].profile: unknown profile "alfn-ng9xx"; did you mean "alfen-ng9xx"?' in out


async def test_each_devices_reading_is_printed_and_nothing_is_written(run, tmp_path):
    async with rig(tmp_path, dry_run=True, generator={}, battery={}, chargers=opcua()) as r:
        r.equipment.set("A2", session_id="\x1b[2J")
        await r.cycle()
        code, out = await run("check", "--devices")
        assert (code, r.equipment.commands, r.equipment.timers) == (0, [], {})
        assert "power_kw 12.50, currents_a 20.0/18.0/16.5" in lines_of("grid", out)
        assert "soc_percent 55.00" in lines_of("battery", out)
        assert (
            r"state plugged-in, power_kw 0.00, import_kwh 321.50, export_kwh 4.50, session_id \x1b[2J" in out
        )
        assert "Check:" not in out
        r.fault("offline", "battery")
        await r.cycle()
        code, out = await run("check", "--devices")
    assert code == 1
    assert "connection refused" in lines_of("battery", out)
    assert "4 of 5 devices are in order" in out


async def test_a_reversed_sign_is_pointed_at_and_can_be_put_right(run, tmp_path):
    async with rig(tmp_path, dry_run=True, generator={}) as r:
        r.equipment.set("grid", power_kw=-12.5)
        r.equipment.set("pv", power_kw=-7.5)
        r.equipment.set("A1", state=ChargerState.CHARGING, power_kw=11.0)
        await r.cycle()
        _, out = await run("check", "--devices")
        assert "reversed sign? It reads -12.5 kW, but at least 3.5 kW is being drawn" in lines_of("grid", out)
        assert "set reverse_power = true" in lines_of("pv", out)
        path = tmp_path / "site.toml"
        path.write_text(
            re.sub(r"(profile = '(eastron|sunspec).*)", r"\1\nreverse_power = true", path.read_text())
        )
        _, out = await run("check", "--devices")
    assert "power_kw 12.50" in lines_of("grid", out)
    assert "reversed" not in out


async def test_true_export_is_no_reversed_sign_but_one_phase_feeding_at_night_is(run, tmp_path):
    async with rig(tmp_path, dry_run=True, generator={}) as r:
        r.equipment.set("grid", power_kw=-7.0)
        await r.cycle()
        assert "reversed" not in (await run("check", "--devices"))[1]
        r.equipment.set("pv", power_kw=0.0)
        r.equipment.set("grid", power_kw=4.0, powers_kw=(4.0, -4.0, 4.0))
        await r.cycle()
        assert "reversed sign on L2?" in (await run("check", "--devices"))[1]


async def test_a_wrong_unit_id_and_a_wrong_word_order_are_pointed_at(run, tmp_path):
    meter = FixedDevice(INPUT, unit1={0: "199A 4366 0000 4367 0000 4368", 52: "8000 45BB"})
    charger = FixedDevice(unit2={1201: "4100", 1212: "4120 0000"})
    async with meter.listening() as meter_url, charger.listening() as charger_url:
        make_site(tmp_path, meter={"url": meter_url}, chargers={"url": f"{charger_url}/7"})
        code, out = await run("check", "--devices")
        assert code == 1
        assert 'wrong word order? Its values make sense with word_order = "low-first"' in lines_of(
            "grid", out
        )
        assert f'try url = "{charger_url}/2"' in lines_of("A1", out)
        make_site(tmp_path, meter={"url": meter_url}, chargers={"url": f"{charger_url}/2"})
        assert "left alone it offers 10 A" in (await run("check", "--devices"))[1]
    assert meter.writes == charger.writes == []


async def test_an_idle_chargers_counter_shows_a_wrong_word_order(run, tmp_path):
    counter = 'import_kwh = { address = 3, type = "uint32" }\n[control]'
    (tmp_path / "box.toml").write_text(BOX.replace("[control]", counter))
    async with FixedDevice(unit1={0: "0000 0000 0000 0410 0000", 9: "0000"}).listening() as url:
        make_site(tmp_path, chargers={"profile": "box.toml", "url": url})
        assert 'word_order = "low-first"' in lines_of("A1", (await run("check", "--devices"))[1])


async def test_a_wrong_tag_is_named(run, tmp_path):
    async with rig(tmp_path, dry_run=True, chargers=opcua()):
        path = tmp_path / "site.toml"
        path.write_text(path.read_text().replace("'A2'", "'B2'"))
        _, out = await run("check", "--devices")
    assert "the server says BadNodeIdUnknown for s=B2." in lines_of("B2", out)


async def test_our_certificate_is_made_once_and_its_key_is_private(run, tmp_path):
    make_site(tmp_path)
    code, first = await run("certificate")
    assert code == 0
    assert fingerprint(Keyring(tmp_path).identity().certificate) in first
    assert stat.S_IMODE((tmp_path / "pki" / "controller.key").stat().st_mode) == 0o600
    assert (await run("certificate"))[1] == first
    (tmp_path / "pki" / "controller.key").write_text("damaged")
    code, out = await run("certificate")
    assert (code, "--renew" in out) == (2, True)
    code, out = await run("certificate", "--renew")
    assert (code, out != first) == (0, True)


async def test_a_server_is_trusted_only_once_somebody_vouches_for_it(run, tmp_path, monkeypatch):
    site, profiles = make_site(tmp_path, chargers=opcua(security=None))
    clock = SteppedClock(START)

    def servers(**keys):
        return DeviceServers(site, profiles, FakeEquipment(site, clock), clock, **keys)

    async with servers(state_dir=tmp_path / "simulator"):
        certificate = Keyring(tmp_path / "simulator", "simulator").identity().certificate
        assert "has no trusted certificate" in (await run("check"))[1]
        for answer in ("", "n\n"):
            monkeypatch.setattr("sys.stdin", io.StringIO(answer))
            code, out = await run("trust")
            assert (code, fingerprint(certificate) in out) == (1, True)
        assert (await run("trust", "--fingerprint", "AB" * 32))[0] == 1
        assert (await run("trust", "--fingerprint", "AB"))[0] == 2
        code, out = await run("check", "--devices")
        assert (code, "is not trusted yet" in out) == (1, True)
        assert (await run("trust", "--fingerprint", thumbprint(certificate).lower()))[0] == 0
    async with servers(state_dir=tmp_path / "simulator"):
        assert (await run("check", "--devices"))[0] == 0
    monkeypatch.setattr(certificates, "LIFETIME", timedelta(days=9))
    async with servers():
        assert "has changed since it was trusted" in (await run("check", "--devices"))[1]
        monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
        code, out = await run("trust")
        assert (code, "CHANGED" in out) == (0, True)
        assert "has a certificate that ends on" in (await run("check"))[1]
    monkeypatch.setattr(certificates, "LIFETIME", timedelta(days=-1))
    async with servers() as expired:
        code, out = await run("trust", "--yes")
        assert (code, "Not trusted: it expired on" in out) == (1, True)
        expired.introduce(tmp_path)
        assert "the server's certificate expired on" in (await run("check", "--devices"))[1]
