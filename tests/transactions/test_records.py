"""Each OCPP stay is one charging record, whose energy is the stop's reading less the start's."""

import json
import random
import sqlite3
from contextlib import closing

import pytest
from pytest import approx

from controller.cli.sessions import sessions
from controller.control import transaction_log
from controller.store import tags
from controller.store.records import DriverRequest
from controller.store.rehearsal import FOLDER
from controller.store.store import Database
from controller.store.transactions import NO_START, NO_STOP, RAN_BACKWARDS
from tests.ocpp.rig import ENERGY, TAG, VERSIONS, group, iso
from tests.sites import NOON
from tests.transactions.rig import Yard, exact, start, stop, until

BOTH = pytest.mark.parametrize("version", VERSIONS[:2])


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_stay_is_one_record_that_dispatch_and_the_driver_use(tmp_path, version):
    async with Yard(tmp_path).running() as yard:
        station = await yard.station(version)
        await station.plug_in(meter_wh=1000_000)
        assert yard.bill() == [(0, 0, False, False)], "committed before it was answered"
        await yard.cycle()
        await station.draw(11, station.value(ENERGY, 1000_000))
        await yard.cycle(10)
        await station.draw(11, station.value(ENERGY, 1000_030))
        await yard.cycle()
        record = yard.controller.sessions.choose("A", DriverRequest(energy_kwh=20))
        assert record.delivered_kwh == approx(0.03, abs=0.01)
        assert station.limit_kw() > 4
        await yard.cycle(30)
        await station.stop(meter_wh=1000_123)
        assert yard.bill() == exact(0.123)
        await yard.cycle()
        await yard.cycle(100)
        (row,) = yard.rows()
        assert (row["session_id"], row["id_tag"], row["requested_kwh"]) == (record.id, TAG, "20.0")
        assert (row["start_import_kwh"], row["end_import_kwh"]) == ("1000.0", "1000.123")
        assert list(row)[-3:] == ["renewable_percent", "id_tag", "estimated"]
        assert yard.bill() == exact(0.123)
        assert not yard.controller.sessions.open


@BOTH
@pytest.mark.parametrize("seed", (1, 2))
async def test_stays_off_line_are_billed_once_through_duplicates_cycles_and_restarts(tmp_path, version, seed):
    yard, chance = Yard(tmp_path), random.Random(seed)
    async with yard.running():
        station = await yard.station(version)
        await station.plug_in(meter_wh=1000_000)
        await yard.cycle()
        await station.draw(11, station.value(ENERGY, 1000_010))
        await yard.cycle()
    ids = [station.transactions.pop(1)[0]]
    station.statuses[1] = "Available"
    yard.clock.advance(5 * 3600)

    async def begin(hour, meter_wh):
        ids.append(await start(station, NOON + 3600 * hour, meter_wh))

    queue = [
        lambda: stop(station, ids[0], NOON + 3600, 1007_500),
        lambda: begin(2, 1007_500),
        lambda: stop(station, ids[-1], NOON + 3 * 3600, 1017_502),
        lambda: begin(3.5, 1017_510),
        lambda: stop(station, ids[-1], NOON + 4 * 3600, 1020_510),
    ]
    while queue:
        async with yard.running():
            await yard.connect(station)
            while queue and chance.random() < 0.85:
                await queue[0]()
                if chance.random() < 0.5:
                    await yard.cycle(chance.choice([1, 100]))
                if chance.random() < 0.6:
                    del queue[0]
            await yard.cycle(100)
    assert yard.bill() == exact(7.5, 10.002, 3)
    assert len(set(ids)) == 3
    assert [row["departure"] for row in yard.rows()] == [iso(NOON + 3600 * hour) for hour in (1, 3, 4)]


@BOTH
async def test_a_stay_keeps_its_record_and_its_request_over_a_restart(tmp_path, version):
    yard = Yard(tmp_path)
    async with yard.running():
        station = await yard.station(version)
        await station.plug_in(meter_wh=1000_000)
        await station.draw(11)
        await yard.cycle()
        id_ = yard.controller.sessions.choose("A", DriverRequest(energy_kwh=20)).id
        await yard.cycle()
    yard.clock.advance(1800)
    async with yard.running():
        await yard.connect(station)
        await station.draw(11, station.value(ENERGY, 1005_000))
        await yard.cycle()
        record = yard.controller.sessions.open["A"]
        assert (record.id, record.chosen.energy_kwh, record.delivered_kwh) == (id_, 20, approx(5, abs=0.1))
        await station.stop(meter_wh=1005_200)
        await yard.cycle()
    assert yard.bill() == exact(5.2)


async def test_a_stop_that_is_late_or_lost_leaves_an_estimate_until_it_comes(tmp_path):
    async with Yard(tmp_path).running() as yard:
        station = await yard.station()
        await station.plug_in(meter_wh=1000_000)
        await yard.cycle()
        first = station.transactions.pop(1)[0]
        await station.status("Available")
        await yard.cycle(600)
        assert yard.rows()[0]["estimated"] == NO_STOP
        await station.plug_in(meter_wh=1002_000)
        await yard.cycle()
        assert yard.bill() == [(2, 1, True, True), (0, 0, False, False)]
        await stop(station, first, NOON + 500, 1001_900)
        await yard.cycle()
        assert yard.bill() == [*exact(1.9), (0, 0, False, False)]
        assert "A" in yard.controller.sessions.open


@pytest.mark.parametrize("start_wh", (0, 1000_000))
async def test_a_lost_stop_keeps_the_sampled_energy_if_the_meter_is_back_at_the_start(tmp_path, start_wh):
    async with Yard(tmp_path).running() as yard:
        station = await yard.station()
        await station.plug_in(meter_wh=start_wh)
        await yard.cycle()
        await station.draw(11, station.value(ENERGY, start_wh))
        await yard.cycle(10)
        await station.draw(11, station.value(ENERGY, start_wh + 30))
        await yard.cycle()
        station.transactions.pop(1)
        await station.plug_in(meter_wh=start_wh)
        await yard.cycle()
        row = yard.rows()[0]
        assert (float(row["delivered_kwh"]), row["estimated"]) == (approx(0.03, abs=0.01), NO_STOP)


async def test_stops_for_unknown_ids_are_answered_and_billed_once(tmp_path):
    async with Yard(tmp_path, group("A", "B", stations=["CP/1", "CP/2"])).running() as yard:
        station = await yard.station(id="CP")
        await start(station, NOON - 900, 50_000, connector=1)
        await start(station, NOON - 800, 700_000, connector=2)
        for _ in range(2):
            assert await stop(station, -1, NOON - 700, 704_000) == {}
        await stop(station, 0, NOON - 600, 51_000)
        assert yard.bill() == exact(1, 4)
        for _ in range(2):
            assert await stop(station, 4711, NOON - 100, 706_000) == {}
        (row,) = yard.rows()[2:]
        assert (row["charger_id"], row["delivered_kwh"], row["estimated"]) == ("B", "2.0", NO_START)


async def test_a_meter_that_ran_backwards_gives_no_negative_bill(tmp_path):
    async with Yard(tmp_path).running() as yard:
        station = await yard.station()
        await stop(station, await start(station, NOON - 900, 50_000), NOON, 0)
        assert [(row["delivered_kwh"], row["estimated"]) for row in yard.rows()] == [("0.0", RAN_BACKWARDS)]


async def test_a_pause_by_remote_stop_does_not_split_the_record(tmp_path):
    async with Yard(tmp_path, group(profile="ocpp-en-plus")).running() as yard:
        station = await yard.station()
        await station.plug_in(meter_wh=1000_000)
        await yard.cycle()
        await station.draw(11)
        yard.controller.paused = True
        await yard.cycle(60)
        assert station.calls("RemoteStopTransaction")
        await station.stop(meter_wh=1000_200, then="Finishing")
        yard.controller.paused = False
        await yard.cycle(600)
        await station.plug_in(meter_wh=1000_200)
        await yard.cycle(60)
        await station.stop(meter_wh=1000_300)
        await yard.cycle()
        assert yard.bill() == exact(0.3)


async def test_a_locked_database_holds_back_the_answer_and_not_the_cycle(tmp_path, monkeypatch):
    monkeypatch.setattr(transaction_log, "COMMIT_WAIT_S", 0.05)
    async with Yard(tmp_path).running() as yard:
        station = await yard.station()
        with closing(sqlite3.connect(tmp_path / "wattyard.db")) as other:
            other.execute("BEGIN IMMEDIATE")
            assert await start(station, yard.clock.now(), 1000_000) == "InternalError"
            station.transactions[1] = -1, yard.clock.now()
            await station.draw(4)
            for _ in range(3):
                yard.clock.advance(1)
                await yard.service.cycle()
            assert "A" in yard.controller.last[0].cars
            assert "cannot save OCPP transactions" in yard.alarms("store")[0]
            assert yard.rows() == []
        # The station has given up its start, but we have not.
        await until(yard.rows)
        monkeypatch.undo()
        await yard.cycle()
        await station.stop(meter_wh=1000_400)
        await yard.cycle()
        await yard.cycle()
        assert (yard.bill(), yard.alarms("store")) == (exact(0.4), [])


async def test_transactions_and_tags_are_salvaged_from_a_damaged_database(tmp_path):
    yard = Yard(tmp_path)
    async with yard.running():
        station = await yard.station()
        id_ = await start(station, NOON, 1000_000)
    with Database(tmp_path) as store:
        tags.put_tags(store, [tags.Tag(TAG, "Fleet"), tags.Tag("GONE")])
        tags.remove_tag(store, "gone")
    with (tmp_path / "wattyard.db").open("r+b") as file:
        file.write(b"\xff" * 100)
    yard.clock.advance(3600)
    async with yard.running():
        await yard.connect(station)
        assert await start(station, NOON, 1000_000) == id_
        await stop(station, id_, NOON + 1800, 1004_000)
    assert yard.bill() == exact(4)
    with Database(tmp_path) as store:
        assert list(tags.all_tags(store)) == [TAG]
    assert list(tmp_path.glob("damaged-*"))


async def test_a_rehearsal_bills_nothing(tmp_path):
    async with Yard(tmp_path, back_office="wss://csms.invalid/ocpp").running("simulated") as yard:
        assert yard.fleet.central_system.stations["A"].proxy is None
        station = await yard.station()
        await stop(station, await start(station, NOON - 900, 0), NOON, 2000)
    assert (yard.rows(), len(yard.rows(tmp_path / FOLDER))) == ([], 1)


@BOTH
async def test_signed_meter_values_are_exported_as_they_came(tmp_path, version, capfd):
    ocmf = 'OCMF|{"FV": "1.0",\t"RD":[{"RV":2.000, "RU":"kWh"}],"ID":"é"}|{"SD":"3045' + "AB" * 400 + '"} '
    signed = ocmf if version == "1.6" else {"signedMeterData": ocmf, "encodingMethod": "OCMF"}
    entries = [{"timestamp": iso(NOON), "sampledValue": [{"value": "1"}]}] * 81
    entries[40] = {"timestamp": iso(NOON), "sampledValue": [{"value": ocmf, "format": "SignedData"}]}
    more = {"transactionData": entries} if version == "1.6" else {"signedMeterValue": signed}
    async with Yard(tmp_path).running() as yard:
        station = await yard.station(version)
        id_ = await start(station, NOON - 900, 0)
        for _ in range(2):
            await stop(station, id_, NOON, 2000, **more)
    capfd.readouterr()
    sessions(yard.path, tmp_path, signed=True)
    (line,) = map(json.loads, capfd.readouterr().out.splitlines())
    assert (line["session_id"], line["value"]) == (yard.rows()[0]["session_id"], signed)
