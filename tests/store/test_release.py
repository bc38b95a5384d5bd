"""A state directory that release 0.1.0 wrote opens whole."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from pytest import approx

from controller.clock import SteppedClock
from controller.control.controller import Controller
from controller.devices.readings import ChargerReading, ChargerState, MeterReading, Readings
from controller.metering.restored_state import restore_state
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.store import changes
from controller.store.store import Database
from tests.sites import NOON, chargers, make_site

SITE = make_site(chargers("A", "B"), tariff={"driver_per_kwh": 0.4})


@pytest.fixture
def database(tmp_path):
    with closing(sqlite3.connect(tmp_path / "wattyard.db")) as old:
        old.executescript(Path(__file__).with_name("release_0.1.0.sql").read_text())
        with old:
            old.execute(
                """UPDATE odometers SET exported = replace(exported, 'null', '7.5') WHERE charger_id = 'A'"""
            )
    with Database(tmp_path) as opened:
        yield opened


def test_every_table_is_read(database):
    assert [each.delivered_kwh for each in database.sessions()] == approx([0.5367, 0.8495], abs=1e-4)
    assert [each.exported.unconfirmed_kwh for each in database.registers()] == [7.5, None]
    assert [each.import_kw for each in database.limits(NOON)] == [10]
    assert [each.kind for each in database.open_alarms()] == ["meter-unknown"]
    assert database.quarters(NOON)[0].imported_kwh == approx(1.3739, abs=1e-4)
    assert len(database.series("grid_kw", NOON)) == 4
    assert changes.given_series(database)["prices"].values.tolist() == [0.1]
    assert [each.action for each in changes.changes(database.db, 9)] == ["limit"]
    stored = database.plan_at()
    assert Plan.model_validate_json(stored.plan_json).power_kw.keys() == {
        each.id for each in Problem.model_validate_json(stored.problem_json).vehicles
    }


def test_a_car_that_was_charging_keeps_its_record_and_its_request(database):
    controller = Controller(SITE, SteppedClock(NOON + 600), restore_state(database, SITE, NOON + 600))
    parked = ChargerReading(ChargerState.CHARGING, 11, 1011.5, 0, "B@0")
    setpoints = controller.step(Readings({"grid": MeterReading(11)}, chargers={"B": parked}), {}, {})
    record = controller.sessions.open["B"]
    assert (record.id, record.chosen.charge_now) == ("B/20260609T120000.000Z", True)
    assert (record.delivered_kwh, record.price, record.estimated) == (approx(1.5), approx(0.6), None)
    assert setpoints.chargers_kw["B"] > 10
