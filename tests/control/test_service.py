"""The service's loop: the watchdog, a full disk, and a clock that steps."""

import asyncio
import socket

import pytest
from pytest import approx

from controller.control import service as service_module
from controller.control.controller import Controller
from controller.control.recorder import Recorder
from controller.control.service import Service
from controller.metering.restored_state import RestoredState
from controller.store.store import Database
from simulators.backtest.direct import DirectField
from simulators.backtest.lockstep import lockstep
from simulators.backtest.run import InlinePlanner
from simulators.plant.plant import Plant
from tests.control.rig import NoPlanner
from tests.sites import HOUR, NOON, car, make_site, scenario

SITE = make_site()


async def run_for(seconds, plant, service, step_s=5):
    async for _ in lockstep(plant, service, plant.now() + seconds, step_s):
        pass


async def test_the_watchdog_is_fed_only_by_a_completed_cycle(tmp_path, monkeypatch):
    monkeypatch.setattr(service_module, "CYCLE_S", 0)
    plant, hanging = Plant(SITE, scenario()), asyncio.Event()

    class Hangs(DirectField):
        writes = 0

        async def write(self, setpoints):
            self.writes += 1
            if self.writes == 3:
                hanging.set()
                await asyncio.Event().wait()

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        service = Service(Controller(SITE, plant, RestoredState()), Hangs(plant, 1), NoPlanner())
        running = asyncio.create_task(service.run(asyncio.Event()))
        await hanging.wait()
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        with pytest.raises(BlockingIOError):
            systemd.recv(99)
        running.cancel()


async def test_control_goes_on_while_the_disk_is_full_and_no_record_is_lost(tmp_path):
    visits = [car(id_, 0.3, stay_h=0.04, after_s=160 * n) for n in range(8) for id_ in "ABC"]
    plant, recorder = Plant(SITE, scenario(*visits)), Recorder(tmp_path)
    controller = Controller(SITE, plant, RestoredState())
    service = Service(controller, DirectField(plant, 5), NoPlanner(), recorder=recorder)
    # SQLite answers "database or disk is full" to this as it does to the real thing.
    await recorder.call(lambda store: store.db.execute("PRAGMA max_page_count = 1").fetchall())
    await run_for(1300, plant, service)
    assert "disk is full" in controller.alarms.active["store", "database"].detail
    assert all(each.delivered_kwh == approx(0.3, abs=0.02) for each in plant.outcomes())

    await recorder.call(lambda store: store.db.execute("PRAGMA max_page_count = 100000").fetchall())
    await run_for(20, plant, service)
    await recorder.close()
    with Database(tmp_path) as store:
        assert sum(each.delivered_kwh for each in store.sessions()) == approx(
            sum(each.import_kwh for each in plant.outcomes())
        )
        assert len(store.sessions()) == len(visits)
        assert [each.end is not None for each in store.alarms() if each.kind == "store"] == [True]


@pytest.mark.parametrize("step_s", [-HOUR, HOUR, -400 * 24 * HOUR])
async def test_a_step_of_the_system_clock_disturbs_no_timer_and_no_record(step_s):
    script = scenario(*(car(id_) for id_ in "ABCDE"), load=[(0, 0), (130, 25)])
    plant = Plant(SITE, script)

    class Stepping:
        monotonic = staticmethod(plant.monotonic)

        def now(self):
            return plant.now() + step_s * (plant.now() > NOON + 120)

    controller = Controller(SITE, Stepping(), RestoredState())
    await run_for(300, plant, Service(controller, DirectField(plant, 1), InlinePlanner(SITE.control)), 1)
    assert plant.judge.longest_s <= 3
    assert not controller.alarms.active
    assert plant.grid_kw > 35
    assert sum(each.delivered_kwh for each in controller.sessions.open.values()) == approx(
        sum(each.import_kwh for each in plant.outcomes()), abs=0.02
    )
    assert controller.demand.peak_kw < 40


async def test_a_replaced_site_holds_from_the_next_cycle_and_no_car_stops():
    plant = Plant(SITE, scenario(*(car(id_) for id_ in "ABC")))
    controller = Controller(SITE, plant, RestoredState())
    service = Service(controller, DirectField(plant, 1), InlinePlanner(SITE.control))
    await run_for(60, plant, service, 1)
    ids = {each.id for each in controller.sessions.open.values()}

    controller.replace_site(make_site(grid={"import_limit_kw": 20, "limit_a": 63}))
    await run_for(5, plant, service, 1)
    assert plant.grid_kw == approx(19.8, abs=0.1)
    assert all(plant.chargers[id_].power_kw > 4 for id_ in "ABC")
    assert {each.id for each in controller.sessions.open.values()} == ids
    assert not controller.alarms.active
