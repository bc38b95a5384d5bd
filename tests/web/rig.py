"""A controller on the plant with its web server, whose clock moves only when a test says so."""

import asyncio
import contextlib
import logging
from dataclasses import dataclass

import httpx

from controller.clock import as_datetime
from controller.control.controller import Controller
from controller.control.recorder import Recorder
from controller.control.service import Service
from controller.metering.restored_state import restore_state
from controller.web.controller_side import ControllerSide
from controller.web.keys import Keys, charger_key, load_keys
from controller.web.messages import Setup
from controller.web.server.app import make_app
from simulators.backtest.direct import DirectField
from simulators.backtest.lockstep import lockstep
from simulators.backtest.run import InlinePlanner
from simulators.plant.plant import Plant
from tests.sites import NOON

ANY_PORT = {"listen": "127.0.0.1:0"}
MARKUP = "<img src=x onerror=alert(1)>"


def at(hours):
    return as_datetime(NOON + 3600 * hours).isoformat()


def bearer(token):
    return {"authorization": f"Bearer {token}"}


async def until(condition, seconds=60):
    """`condition` may be a coroutine function. Gives its first true value."""
    async with asyncio.timeout(seconds):
        while True:
            value = condition()
            if value := await value if asyncio.iscoroutine(value) else value:
                return value
            await asyncio.sleep(0.05)


@contextlib.asynccontextmanager
async def service_on(plant, state_dir, planner=None):
    recorder = Recorder(state_dir)
    past = await recorder.call(lambda store: restore_state(store, plant.site, plant.now()))
    planner = planner or InlinePlanner(plant.site.control)
    service = Service(Controller(plant.site, plant, past), DirectField(plant, 60), planner, None, recorder)
    try:
        yield service
    finally:
        await service.shut_down()
        await recorder.close()


async def advance(plant, service, seconds):
    end = plant.now() + seconds
    plant.advance_to(plant.now() + 1)
    async for _ in lockstep(plant, service, end, 60):
        pass
    await service.cycle()
    await service.settle()


class DeskLink:
    """The link without a second process, which would cost each test a second."""

    def __init__(self, controller_side):
        self.command = controller_side.carry_out
        self._desk = controller_side

    async def view(self):
        return self._desk.view()


@dataclass
class Rig:
    plant: Plant
    service: Service
    keys: Keys
    app: object

    async def run(self, seconds):
        await advance(self.plant, self.service, seconds)

    def client(self, token=None):
        transport = httpx.ASGITransport(self.app)
        headers = bearer(token) if token else {}
        return httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1/api/v1", headers=headers)

    @property
    def operator(self):
        return self.client(self.keys.operator)

    def driver(self, charger_id):
        return self.client(charger_key(self.keys.drivers, charger_id))

    async def driver_at_car(self, charger_id):
        """A driver who has given the battery level that the car shows."""
        car, client = (await self.get(f"/chargers/{charger_id}"))["car"], self.driver(charger_id)
        shown = {"session_id": car["session_id"], "soc_percent": round(car["soc_percent"])}
        proof = (await client.post("/driver/presence", json=shown)).raise_for_status().json()
        client.headers["stay-token"] = proof["stay_token"]
        return client

    async def get(self, path, **query):
        return (await self.operator.get(path, params=query)).raise_for_status().json()


@contextlib.asynccontextmanager
async def rig_on(plant, state_dir, seconds=30, planner=None):
    async with service_on(plant, state_dir, planner) as service:
        controller_side, keys = ControllerSide(service), load_keys(plant.site.web, state_dir)
        await controller_side.restore()
        app = make_app(Setup(plant.site, state_dir, keys, "live", logging.INFO), DeskLink(controller_side))
        rig = Rig(plant, service, keys, app)
        await rig.run(seconds)
        yield rig
