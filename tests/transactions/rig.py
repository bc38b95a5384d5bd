"""The real service with OCPP stations and a database, on a stepped clock, with a stand-in grid meter."""

import asyncio
import csv
import io
from contextlib import asynccontextmanager
from dataclasses import replace

from controller.clock import SteppedClock
from controller.control.controller import Controller
from controller.control.ocpp_billing import billing_stations
from controller.control.recorder import Recorder
from controller.control.service import Service
from controller.control.transaction_log import TransactionLog
from controller.devices.fleet import Fleet
from controller.devices.profiles.loading import load_profiles
from controller.devices.readings import MeterReading
from controller.metering.restored_state import restore_state
from controller.scheduling.planner_process import PlannerError
from controller.site.loading import load_site
from controller.store.store import Database
from controller.web.billing import csv_header, csv_rows
from tests.ocpp.rig import TAG, Station, iso, write_ocpp_site
from tests.sites import NOON


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


class _MeteredFleet(Fleet):
    async def read(self):
        readings = await super().read()
        power_kw = sum(each.power_kw for each in readings.chargers.values())
        return replace(readings, meters={"grid": MeterReading(power_kw + self._clock.monotonic() % 7 / 100)})


class _NoPlanner:
    async def solve(self, _):
        raise PlannerError("there is no planner in this test")


class Yard:
    """A site whose controller can be started and stopped."""

    def __init__(self, folder, *groups, **ocpp):
        self.folder, self.clock = folder, SteppedClock(NOON)
        self.path = write_ocpp_site(folder, *groups, ocpp=ocpp, tariff={"driver_per_kwh": 0.5})
        self.site = load_site(self.path)
        self.url = f"ws://{self.site.ocpp.listen}"

    @asynccontextmanager
    async def running(self, rehearsal=None):
        """It ends as a kill would: only what has been committed stays."""
        site, clock = self.site, self.clock
        recorder = self.recorder = Recorder(self.folder, rehearsal=rehearsal)
        past = await recorder.call_with_records(lambda _, records: restore_state(records, site, clock.now()))
        controller = self.controller = Controller(site, clock, past)
        log, profiles = TransactionLog(controller, recorder), load_profiles(site, self.path)
        fleet = self.fleet = _MeteredFleet(
            site, profiles, clock, self.folder, lockstep=True, transactions=log
        )
        self.service, self._stations = Service(controller, fleet, _NoPlanner(), recorder=recorder), []
        try:
            async with billing_stations(self.service, fleet, log, is_rehearsal=bool(rehearsal)), fleet:
                yield self
                assert not controller.boundary.alarms()
        finally:
            for station in self._stations:
                await station.hang_up()
                assert station.schema_errors == []
            await recorder.close()

    async def station(self, version="1.6", id="A"):
        return await self.connect(Station(self.clock, id, version), boots=True)

    async def connect(self, station, boots=False):
        await station.dial(self.url)
        self._stations.append(station)
        await (station.boot() if boots else station.call("Heartbeat", {}))
        await self.cycle()
        return station

    async def cycle(self, seconds=1):
        self.clock.advance(seconds)
        await self.service.cycle()
        await self.service.settle()

    def alarms(self, kind):
        return [each.detail for each in self.controller.alarms.active.values() if each.kind == kind]

    def rows(self, folder=None):
        with Database(folder or self.folder) as store:
            return list(csv.DictReader(io.StringIO(csv_header() + csv_rows(store.sessions(), self.site))))

    def bill(self):
        """Of each record: its energy, its price, whether it is closed, and whether it is an estimate."""
        return [
            (float(row["delivered_kwh"]), float(row["price"]), bool(row["departure"]), bool(row["estimated"]))
            for row in self.rows()
        ]


def exact(*energies_kwh):
    return [(kwh, round(kwh / 2, 2), True, False) for kwh in energies_kwh]


async def start(station, time, meter_wh, tag=TAG, connector=1):
    """A start with no status around it, as from a station's queue. Gives the transaction's id."""
    if station.is_16:
        payload = {"connectorId": connector, "idTag": tag, "meterStart": meter_wh, "timestamp": iso(time)}
        answer = await station.call("StartTransaction", payload)
        return answer if isinstance(answer, str) else answer["transactionId"]
    more = {"evse": {"id": connector}, "idToken": {"idToken": tag, "type": "ISO14443"}}
    await _event(
        station, "Started", f"T{time}", time, {"value": meter_wh, "context": "Transaction.Begin"}, more
    )
    return f"T{time}"


async def stop(station, id_, time, meter_wh, **more):
    if station.is_16:
        payload = {"transactionId": id_, "meterStop": meter_wh, "timestamp": iso(time), **more}
        return await station.call("StopTransaction", payload)
    return await _event(
        station, "Ended", id_, time, {"value": meter_wh, "context": "Transaction.End", **more}, {}
    )


async def _event(station, kind, id_, time, value, more):
    payload = {"eventType": kind, "timestamp": iso(time), "triggerReason": "Trigger", "offline": True}
    payload |= {"seqNo": int(kind == "Ended"), "transactionInfo": {"transactionId": id_}, **more}
    entry = {"timestamp": iso(time), "sampledValue": [value]}
    return await station.call("TransactionEvent", payload | {"meterValue": [entry]})


async def authorize(station, tag):
    if station.is_16:
        return (await station.call("Authorize", {"idTag": tag}))["idTagInfo"]["status"]
    answer = await station.call("Authorize", {"idToken": {"idToken": tag, "type": "ISO14443"}})
    return answer["idTokenInfo"]["status"]
