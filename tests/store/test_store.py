import sqlite3
from dataclasses import replace

import pytest
from pytest import approx

from controller.estimation.energy import Counter
from controller.inputs.errors import InputError
from controller.site.outside_limits import OutsideLimit
from controller.store import database, thinning
from controller.store.batch import Batch
from controller.store.records import (
    Alarm,
    ChargingRecord,
    DriverRequest,
    EnergyRegister,
    StoredPlan,
    TrendPoint,
)
from controller.store.store import Database
from tests.sites import NOON, site_table, write_site

DAY = 86_400
TEXT = "'); DROP TABLE sessions; -- é"
SESSION = ChargingRecord(
    TEXT,
    TEXT,
    NOON,
    stated=DriverRequest(NOON + 9, 12.5),
    chosen=DriverRequest(charge_now=True),
    delivered_kwh=3.25,
)


@pytest.fixture
def store(tmp_path):
    with Database(tmp_path, create=True) as opened:
        yield opened


def test_records_come_back_as_they_went_in(store):
    register, alarm = (
        EnergyRegister(TEXT, NOON, 7, Counter(5, NOON, 0.1, 0), None),
        Alarm("x", TEXT, TEXT, NOON),
    )
    store.save(Batch({TEXT: SESSION}, {TEXT: register}, alarms={1: alarm}))
    assert (store.open_sessions(), store.registers(), store.open_alarms()) == ([SESSION], [register], [alarm])
    store.save(Batch({TEXT: replace(SESSION, departure=NOON + 1)}, alarms={1: replace(alarm, end=NOON + 1)}))
    assert (store.open_sessions(), store.open_alarms(), len(store.sessions()), len(store.alarms())) == (
        [],
        [],
        1,
        1,
    )


def test_a_batch_is_saved_whole_or_not_at_all(store):
    with pytest.raises(sqlite3.IntegrityError):
        store.save(Batch({TEXT: SESSION}, readings=[TrendPoint(None, NOON, 60, 1)]))
    assert store.sessions() == []


def test_old_readings_and_plans_are_thinned_and_charging_records_stay(store, monkeypatch):
    monkeypatch.setattr(thinning, "PLANS_BYTES", 50)
    readings = [
        TrendPoint("grid_kw", NOON - days * DAY + 60 * n, 60, n) for days in (800, 30, 1) for n in range(15)
    ]
    plans = [StoredPlan(NOON + n, "optimal", f'{{"problem": {n}}}', None) for n in range(9)]
    store.save(Batch({TEXT: replace(SESSION, arrival=NOON - 3000 * DAY)}, readings=readings, plans=plans))
    for _ in range(2):
        store.thin(NOON)
    series = store.series("grid_kw", 0)
    assert list(series.values) == approx([7, *range(15)])
    assert series.ends[0] - series.starts[0] == 900
    assert (store.plan_at(NOON + 7.5), store.plan_at(NOON + 5)) == (plans[7], None)
    assert len(store.sessions()) == 1


def test_a_cancelled_limit_ends_at_once(store):
    running, coming = (store.add_limit(OutsideLimit(NOON + at, NOON + 900, TEXT, 5)) for at in (-9, 9))
    assert [each.source for each in store.limits(NOON)] == [TEXT, TEXT]
    assert [store.end_limit(each, NOON) for each in (running, coming, coming, 99)] == [
        True,
        True,
        False,
        False,
    ]
    assert store.limits(NOON) == []


@pytest.mark.parametrize("version", range(1, len(database.migrations()) + 1))
def test_a_database_of_every_earlier_format_opens_whole(tmp_path, monkeypatch, version):
    with monkeypatch.context() as patch:
        scripts = database.migrations()[:version]
        patch.setattr(database, "migrations", lambda: scripts)
        with Database(tmp_path, create=True) as old, old.db:
            old.db.execute(
                """INSERT INTO sessions (id, charger_id, arrival, seen_at, stated, chosen, delivered_kwh,
                                         returned_kwh, renewable_kwh, price, compensation)
                   VALUES (?, ?, ?, 0, ?, '{"charge_now": true}', 3.25, 0, 0, 0, 0)""",
                (TEXT, TEXT, NOON, f'{{"departure": {NOON + 9}, "energy_kwh": 12.5}}'),
            )
    with Database(tmp_path) as new:
        assert new.sessions() == [SESSION]
        assert new.db.execute("PRAGMA user_version").fetchone()[0] == len(database.migrations())


def test_a_migration_that_fails_changes_nothing(tmp_path, store, monkeypatch):
    store.save(Batch({TEXT: SESSION}))
    scripts = [*database.migrations(), "DELETE FROM sessions; SELECT * FROM nowhere"]
    monkeypatch.setattr(database, "migrations", lambda: scripts)
    with pytest.raises(sqlite3.OperationalError):
        Database(tmp_path)
    assert store.sessions() == [SESSION]


def test_a_newer_database_is_refused(tmp_path, store):
    store.db.execute("PRAGMA user_version = 999")
    with pytest.raises(InputError, match="has format 999"):
        Database(tmp_path)


def test_a_damaged_database_is_refused_and_left_alone(tmp_path):
    (tmp_path / "wattyard.db").write_bytes(b"not a database" * 99)
    with pytest.raises(InputError, match="is damaged"):
        Database(tmp_path, create=True)
    assert (tmp_path / "wattyard.db").read_bytes() == b"not a database" * 99


def test_a_backup_is_whole_while_the_store_is_open_and_overwrites_nothing(tmp_path, store, wattyard):
    store.save(Batch({TEXT: SESSION}))
    (tmp_path / "copy").mkdir()
    command = (
        "backup",
        write_site(tmp_path, site_table()),
        tmp_path / "copy/wattyard.db",
        "--state-dir",
        tmp_path,
    )
    assert [wattyard(*command)[0], wattyard(*command)[0]] == [0, 2]
    with Database(tmp_path / "copy") as copy:
        assert copy.sessions() == [SESSION]
