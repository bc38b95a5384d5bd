import asyncio
import csv
import html
import io
import re

import pytest

from controller.control.startup import service_for
from controller.devices.profiles.loading import load_profiles
from controller.metering.restored_state import restore_state
from controller.series.sessions import read_sessions
from controller.site.model import Site
from controller.store.batch import Batch
from controller.store.records import ChargingRecord, DriverRequest
from controller.store.store import Database
from controller.web.keys import driver_path, load_keys
from simulators.backtest.lockstep import lockstep
from simulators.plant.plant import Plant
from simulators.scenarios.scenario import CarBattery
from simulators.servers import DeviceServers, on_free_ports
from tests.sites import HOUR, NOON, car, chargers, scenario, site_table, write_site
from tests.web.rig import MARKUP


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def keep(folder, *sessions):
    with Database(folder, create=True) as store:
        store.save(Batch(sessions={each.id: each for each in sessions}))


def stay(charger_id="A", hours=0, **more):
    arrival = NOON + hours * HOUR
    return ChargingRecord(
        f"{charger_id}/{hours}", charger_id, arrival, arrival + HOUR, delivered_kwh=12.345, **more
    )


@pytest.fixture
def site_file(tmp_path):
    return write_site(tmp_path, site_table() | {"timezone": "Europe/Berlin"})


def test_billed_energy_equals_the_meters_across_a_restart(tmp_path, wattyard, capsys):
    dear_now = [{"from": "12:00", "to": "12:15", "buy_per_kwh": 2, "sell_per_kwh": 1.5}]
    table = site_table(
        chargers("A", "B", "C", failsafe_kw=4.2),
        chargers("V", max_kw=11, max_discharge_kw=11),
        tariff={"driver_per_kwh": 0.5, "v2g_reward_per_kwh": 0.1, "periods": dear_now},
        control={"horizon_hours": 2},
    )
    site_file, site = write_site(tmp_path, table), on_free_ports(Site.model_validate(table))
    lends = {
        "pack": CarBattery(60, 70),
        "target_soc_percent": 70,
        "requested_kwh": None,
        "discharge_allowed": True,
    }
    visits = [
        car("A", 30, 0.45),
        car("V", 10, 1.5, **lends),
        # While the controller is away, one car leaves, one comes, and one does both.
        car("B", 30, 0.2),
        car("B", 30, 0.2, after_s=850),
        car("C", 30, 0.04, after_s=660),
    ]
    plant = Plant(site, scenario(*visits, seconds=HOUR))
    meters = {id_: (each.import_kwh, each.export_kwh) for id_, each in plant.chargers.items()}

    async def run_twice():
        profiles = load_profiles(site, site_file)
        async with DeviceServers(site, profiles, plant, plant) as servers:
            for start_s, end_s in ((0, 600), (900, 1800)):
                plant.advance_to(NOON + start_s)
                await servers.publish()
                with Database(tmp_path, create=True) as store:
                    past = restore_state(store, site, plant.now())
                async with service_for(site, profiles, plant, tmp_path, simulated_past=past) as service:
                    async for _ in lockstep(plant, service, NOON + end_s, 40, servers.publish):
                        pass
                    await servers.publish()
                    await service.cycle()

    asyncio.run(run_twice())
    capsys.readouterr()
    code, out, err = wattyard("sessions", site_file, "--state-dir", tmp_path)

    assert (code, len(rows(out))) == (0, len(visits))
    assert "Cars still plugged in: 1" in err
    for id_, unit in plant.chargers.items():
        own = [row for row in rows(out) if row["charger_id"] == id_]
        for way, energy, first_kwh, last_kwh in (
            ("import", "delivered_kwh", meters[id_][0], unit.import_kwh),
            ("export", "returned_kwh", meters[id_][1], unit.export_kwh),
        ):
            reached_kwh = first_kwh
            for row in own:
                assert float(row[f"start_{way}_kwh"]) == pytest.approx(reached_kwh, abs=0.001)
                reached_kwh += float(row[energy])
                assert float(row[f"end_{way}_kwh"]) == pytest.approx(reached_kwh, abs=1e-6)
            assert reached_kwh == pytest.approx(last_kwh, abs=0.001)
        assert unit.import_kwh > meters[id_][0] + 0.1
    [lent] = [row for row in rows(out) if float(row["returned_kwh"]) > 1]
    taken_kwh, given_kwh = float(lent["delivered_kwh"]), float(lent["returned_kwh"])
    assert float(lent["total"]) == pytest.approx(0.5 * (taken_kwh - given_kwh) - 0.1 * given_kwh, abs=0.011)


def test_days_are_the_sites_and_the_last_is_left_out(tmp_path, site_file, wattyard):
    keep(tmp_path, stay(hours=9.9), stay(hours=10, renewable_kwh=12.345 / 4), stay(hours=34))

    _, out, _ = wattyard(
        "sessions", site_file, "--state-dir", tmp_path, "--from", "2026-06-10", "--to", "2026-06-11"
    )
    assert [(row["arrival"], row["renewable_percent"]) for row in rows(out)] == [
        ("2026-06-10T00:00:00+02:00", "25.0")
    ]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "has the controller run with this --state-dir?"),
        (["--from", "June"], "--from: 'June' is no date"),
        (["--from", "2026-06-10", "--to", "2026-06-10"], "--to: must be after --from"),
    ],
)
def test_a_mistake_prints_no_rows(tmp_path, site_file, wattyard, flags, cause):
    code, out, err = wattyard("sessions", site_file, "--state-dir", tmp_path, *flags)
    assert (code, out, cause in err) == (2, "", True)


def test_text_stays_text_in_a_spreadsheet_and_reads_back(tmp_path, site_file, wattyard):
    guarded = ["=1+1", "+49", "-A", "@SUM(1)", "007", "1E5", "1-2", "1.10", "Mar-1", "'A"]
    plain = ["12", "A-1", "1-1-178-817", 'Bay "Süd", 2', MARKUP]
    stated = DriverRequest(NOON + 99 * HOUR, 20)
    keep(tmp_path, *(stay(id_, n, stated=stated) for n, id_ in enumerate(guarded + plain)))

    _, out, _ = wattyard("sessions", site_file, "--state-dir", tmp_path)
    assert [row["charger_id"] for row in rows(out)] == [f"'{each}" for each in guarded] + plain
    assert not any(row["session_id"].startswith(tuple("=+-@")) for row in rows(out))
    (tmp_path / "bill.csv").write_text(out, encoding="utf-8")
    back = read_sessions(tmp_path / "bill.csv", timezone="UTC")
    assert [each.charger_id for each in back] == guarded + plain
    first = back[0]
    assert (first.arrival, first.delivered_kwh, first.requested_kwh) == (NOON, 12.345, 20)
    assert first.stated_departure == stated.departure


def test_a_formula_cannot_hide_behind_a_semicolon(tmp_path, site_file, wattyard):
    keep(tmp_path, stay("A;=1+1"))
    assert ";=" not in wattyard("sessions", site_file, "--state-dir", tmp_path)[1]


async def test_pages_and_the_download_hold_each_record_once(rig, tmp_path, wattyard, capsys):
    keep(tmp_path, *(stay(f"C{n % 7}", -1 - n // 7 / 13) for n in range(450)))
    capsys.readouterr()
    printed = wattyard("sessions", write_site(tmp_path, site_table()), "--state-dir", tmp_path)[1]

    assert (await rig.operator.get("/sessions.csv")).text == printed
    page = await rig.get("/sessions", limit=50)
    ids = [each["session_id"] for each in page["sessions"]]
    while page["next_from"]:
        page = await rig.get("/sessions", limit=50, **{"from": page["next_from"]})
        ids += [each["session_id"] for each in page["sessions"]]
    assert ids == [row["session_id"] for row in rows(printed)]
    assert len(set(ids)) == 452


def test_the_sheet_has_each_chargers_own_link_and_no_markup(tmp_path, wattyard):
    table = site_table(chargers("A", MARKUP), web={"public_url": "https://Yard.example:443/"}) | {
        "name": MARKUP
    }
    code, out, err = wattyard("qr", write_site(tmp_path, table), "--state-dir", tmp_path)

    secret = load_keys(Site.model_validate(table).web, tmp_path).drivers
    assert (code, "Made" in err) == (0, True)
    assert re.findall('href="(.*?)"', out) == [
        f"https://yard.example{driver_path(secret, id_)}" for id_ in ("A", MARKUP)
    ]
    assert "<img" not in out and out.count(html.escape(MARKUP)) == 4


def test_the_sheet_says_when_no_phone_could_follow_it(tmp_path, site_file, wattyard):
    assert "No phone can reach" in wattyard("qr", site_file, "--state-dir", tmp_path)[2]
    everywhere = write_site(tmp_path, site_table(web={"listen": "0.0.0.0:8080"}))
    assert wattyard("qr", everywhere, "--state-dir", tmp_path)[0] == 2
    assert wattyard("qr", everywhere, "--state-dir", tmp_path, "--url", "http://192.0.2.1:8080")[::2] == (
        0,
        "",
    )
