"""Simulated stations as part of a site: with the controller's devices over sockets, and in a back-test."""

import os

import pytest

from controller.devices.fleet import Fleet
from controller.devices.profiles.loading import load_profiles
from controller.devices.readings import Setpoints
from controller.inputs.errors import InputError
from controller.site.loading import load_site
from simulators.backtest import backtest
from simulators.backtest.direct import DirectField
from simulators.plant.plant import Plant
from simulators.scenarios.events import with_events
from simulators.scenarios.faults import Fault
from simulators.servers import DeviceServers, on_free_ports
from tests.sites import NOON, car, chargers, make_site, scenario, site_table, stations, write_site


def loaded(folder, *groups, **tables):
    path = write_site(folder, site_table(*groups, **tables))
    site = load_site(path)
    return site, load_profiles(site, path)


@pytest.mark.parametrize("security", ["none", "password", "tls", "certificate"])
async def test_stations_of_each_version_get_in_and_follow_the_controller(tmp_path, security):
    group = stations("A", "B", "C", "D", stations=["P", "Q", "R/1", "R/2"], lease_s=60)
    site, profiles = loaded(tmp_path, group, ocpp={"security": security})
    site, environment = on_free_ports(site), dict(os.environ)
    plant = Plant(site, scenario(*(car(id_) for id_ in site.chargers)))
    wanted_kw = {"A": 6.9, "B": 4.14, "C": 0.0, "D": 11.04}

    async def run(seconds):
        for _ in range(seconds // 5):
            plant.advance_to(plant.now() + 5)
            await servers.publish_and_wait()

    async with DeviceServers(site, profiles, plant, plant) as servers:
        servers.introduce(tmp_path)
        async with Fleet(site, profiles, plant, tmp_path, lockstep=True) as fleet:
            with servers.dialling():
                await fleet.ready(30)
            await run(5)
            await fleet.read()
            await fleet.write(Setpoints(chargers_kw=wanted_kw))
            await run(20)
            read_kw = {id_: each.power_kw for id_, each in (await fleet.read()).chargers.items()}
        assert read_kw == pytest.approx(wanted_kw, abs=0.1)
        assert [each.station.version for each in servers.stations.links.values()] == ["1.6", "2.0.1", "2.1"]
        await run(60)
        assert plant.grid_kw == pytest.approx(0)
    assert dict(os.environ) == environment


def test_stations_do_not_dial_another_machine_unasked(tmp_path):
    site, profiles = loaded(tmp_path, stations("A"), ocpp={"listen": "192.0.2.7:8887"})
    plant = Plant(site, scenario())
    with pytest.raises(InputError, match=r"ocpp\.listen.*192\.0\.2\.7 is not a loopback address"):
        DeviceServers(site, profiles, plant, plant)


def test_a_missing_password_is_named(tmp_path):
    site, profiles = loaded(tmp_path, stations("A", stations=["no such/1"]))
    plant = Plant(site, scenario())
    with pytest.raises(InputError, match="OCPP_PASSWORD_no_such"):
        DeviceServers(site, profiles, plant, plant).stations.credentials.check()


def test_a_station_speaks_the_version_that_is_named_or_that_it_needs(tmp_path):
    site, profiles = loaded(tmp_path, stations("V", max_kw=11, max_discharge_kw=11), stations("A", "B"))
    path = tmp_path / "events.toml"
    path.write_text('ocpp_versions = { B = "2.0.1" }\nfaults = [{ kind = "no-subprotocol", device = "A" }]')
    script = with_events(site, scenario(), path)
    plant = Plant(site, script)
    servers = DeviceServers(
        site, profiles, plant, plant, faults=script.faults, ocpp_versions=script.ocpp_versions
    )
    assert [each.station.version for each in servers.stations.links.values()] == ["2.1", "1.6", "2.0.1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('faults = [{ kind = "watts-only", device = "U" }]', 'no OCPP charger "U"'),
        ('ocpp_versions = { CP8 = "1.6" }', 'ocpp_versions: the site has no "CP8"'),
        ('ocpp_versions = { CP7 = "1.5" }', "ocpp_versions.CP7"),
    ],
)
def test_a_scenario_file_that_does_not_fit_the_stations_is_refused(tmp_path, text, message):
    (path := tmp_path / "events.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        with_events(make_site(chargers("U"), stations("A", stations=["CP7/2"])), scenario(), path)


async def test_without_sockets_a_station_reports_every_ten_seconds_and_keeps_its_lease():
    plant = Plant(make_site(stations("A", lease_s=120)), scenario(car("A")))
    field = DirectField(plant, 1)
    await field.read()
    await field.write(Setpoints(chargers_kw={"A": 6.9}))
    seen = []
    for after_s in (9, 10, 121, 131):
        plant.advance_to(NOON + after_s)
        readings = await field.read()
        seen.append((round(readings.chargers["A"].power_kw, 1), readings.ages_s.get("A", 0)))
    assert seen == [(0, 9), (6.9, 0), (6.9, 0), (0, 0)]
    assert readings.paces["A"].failsafe_s == 120


def test_a_back_test_of_stations_holds_the_limit_while_one_is_off_line():
    site = make_site(stations(*"ABCDE"), grid={"reserve_kw": 0})
    cars = [car(id_, 8, stay_h=1.5, after_s=60 * n) for n, id_ in enumerate(site.chargers)]
    offline = Fault(kind="offline", device="A", after_s=100, lasts_s=400)
    plant = backtest(site, scenario(*cars, seconds=6000, faults=(offline,)))
    assert plant.judge.violations == []
    assert sum(each.delivered_kwh for each in plant.outcomes()) == pytest.approx(40, rel=0.01)
