"""Nothing but dispatch can stop control: a failure elsewhere is one alarm, and the cars go on charging."""

import asyncio
import threading

import pytest

from controller.control import controller as controller_module
from controller.control import service as service_module
from controller.control.controller import Controller
from controller.control.recorder import Recorder
from controller.control.service import Service
from controller.forecast.outlook import Forecaster
from controller.metering.charging_records import ChargingRecords
from controller.metering.demand import Demand
from controller.metering.restored_state import RestoredState
from controller.metering.trend_log import TrendLog
from controller.scheduling import scheduler as schedule
from controller.scheduling.cars import Cars
from controller.store.store import Database
from controller.tariff.price_book import PriceBook
from simulators.backtest.direct import DirectField
from simulators.backtest.lockstep import lockstep
from simulators.backtest.run import InlinePlanner
from simulators.plant.plant import Plant
from tests.sites import NOON, car, make_site, scenario

SITE = make_site()


class Screen:
    def draw(self):
        pass


PARTS = {
    "forecast learning": (Forecaster, "observe"),
    "forecasts": (Forecaster, "outlook"),
    "prices": (PriceBook, "buy_sell"),
    "learning of drivers": (Cars, "update"),
    "needs": (controller_module, "cars_from_records"),
    "replanning": (schedule.Scheduler, "is_due"),
    "building the problem": (schedule, "build_problem"),
    "the planner": (InlinePlanner, "solve"),
    "taking a plan in": (schedule.Scheduler, "adopt"),
    "following the plan": (schedule.Scheduler, "targets"),
    "records": (ChargingRecords, "update"),
    "the month's peak": (Demand, "record"),
    "trends": (TrendLog, "record"),
    "the database": (Database, "save"),
    "screens": (Screen, "draw"),
}


@pytest.mark.parametrize("part", PARTS)
async def test_an_exception_in_one_part_is_one_alarm_and_control_goes_on(part, monkeypatch, tmp_path):
    # One car comes, and the load steps, while the part is broken.
    cars = [car(id_, after_s=30 * (id_ == "E")) for id_ in "ABCDE"]
    plant = Plant(SITE, scenario(*cars, load=[(0, 0), (50, 15)]))
    owner, name = PARTS[part]
    working = getattr(owner, name)

    def planted(*arguments, **more):
        if 20 <= plant.monotonic() < 70:
            raise ZeroDivisionError("planted")
        return working(*arguments, **more)

    monkeypatch.setattr(owner, name, planted)
    controller, recorder = Controller(SITE, plant, RestoredState()), Recorder(tmp_path)
    service = Service(controller, DirectField(plant, 1), InlinePlanner(SITE.control), recorder=recorder)
    service.watchers.append(lambda seconds: Screen().draw())
    alarms, powers_kw = set(), []
    async for _ in lockstep(plant, service, NOON + 120, 1):
        alarms |= set(controller.alarms.active.values())
        powers_kw.append(sum(controller.last[1].setpoints.chargers_kw.values()) + plant.load_kw)
    await service.shut_down()
    records = await recorder.call(Database.sessions)
    await recorder.close()

    assert len(powers_kw) == 120
    assert min(powers_kw[10:]) > 30
    assert plant.judge.longest_s <= 3
    (alarm,) = alarms
    assert "planted" in alarm.detail
    assert not controller.alarms.active
    assert sum(each.delivered_kwh for each in records) == pytest.approx(
        sum(each.import_kwh for each in plant.outcomes()), abs=0.02
    )


async def test_work_that_hangs_beside_the_loop_delays_no_cycle_and_is_an_alarm(monkeypatch):
    release, plant = threading.Event(), Plant(SITE, scenario(car("A")))
    monkeypatch.setattr(schedule, "build_problem", lambda *_: release.wait())
    monkeypatch.setattr(service_module, "_STUCK_S", 20)
    controller = Controller(SITE, plant, RestoredState())
    service = Service(controller, DirectField(plant, 1), InlinePlanner(SITE.control))
    try:
        for second in range(1, 30):
            await service.cycle(in_real_time=True)
            await asyncio.sleep(0)
            plant.advance_to(NOON + second)
        assert plant.grid_kw > 10
        assert list(controller.alarms.active) == [("internal-fault", "background")]
        await service.shut_down()
    finally:
        release.set()


def test_a_past_that_cannot_be_learned_from_does_not_stop_the_start(monkeypatch):
    monkeypatch.setattr(Forecaster, "learn", lambda *_: 1 / 0)
    plant = Plant(SITE, scenario(car("A")))
    controller = Controller(SITE, plant, RestoredState())
    controller.step(plant.readings(), {}, {})
    assert list(controller.alarms.active) == [("internal-fault", "restoring")]
