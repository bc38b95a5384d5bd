"""One simulated station on a plant, and a scripted central system, with no socket between them.

Every frame in either direction is checked against the official JSON schemas, which PyPI's `ocpp` ships.
"""

import json
from collections import deque
from functools import cache
from importlib.resources import files

import jsonschema_rs

from controller.clock import as_datetime
from simulators.plant.plant import Plant
from simulators.scenarios.faults import Fault
from simulators.servers.ocpp.connector import Connector
from simulators.servers.ocpp.rpc import Rpc
from simulators.servers.ocpp.v2 import Station2
from simulators.servers.ocpp.v16 import Station16
from tests.sites import car, chargers, make_site, scenario

VERSIONS = ("1.6", "2.0.1", "2.1")
KW_PER_A = 0.69


@cache
def _validator(version, action, is_request):
    name = action + ("Response" if not is_request else "" if version == "1.6" else "Request")
    path = files("ocpp") / f"v{version.replace('.', '')}" / "schemas" / f"{name}.json"
    schema = json.loads(path.read_text(encoding="utf-8-sig"))
    schema = {key: value for key, value in schema.items() if key not in ("id", "$id")}
    return jsonschema_rs.validator_for(schema, validate_formats=True)


def schema_errors(version, action, payload, is_request):
    return [
        f"{action}: {each.message}" for each in _validator(version, action, is_request).iter_errors(payload)
    ]


def iso(time):
    return as_datetime(time).isoformat()


class Bench:
    """Without cars, one car waits at connector 1. Keywords are those of the chargers' table."""

    def __init__(self, version, *cars, quirks=(), faults=(), **settings):
        self.version = version
        site = make_site(chargers("A", "B", **settings), grid={"import_limit_kw": 500})
        self.plant = Plant(site, scenario(*cars or [car("A", stay_h=60)], seconds=10**6, faults=faults))
        self.connectors = [Connector(n, each) for n, each in enumerate(site.chargers.values(), 1)]
        kind = Station16 if version == "1.6" else Station2
        self.station = kind("CP", version, self.connectors, self.plant, self.plant, site.zone)
        self.calls, self.errors, self.answers = [], [], {}
        """The station's calls as (action, payload); its schema errors; answers in place of the usual."""
        self.rpc, self._frames, self._results = None, deque(), {}
        self.have(*quirks)
        self.connect()

    def have(self, *kinds, **details):
        """Give the station these faults, and no others."""
        self.connectors[0].faults = {each: Fault(kind=each, device="A", **details) for each in kinds}
        self.run(0)

    def connect(self):
        self.rpc = Rpc(self.station, self._frames.append, self.disconnect)
        self._serve()

    def disconnect(self):
        self.rpc = None
        self._frames.clear()
        self.station.disconnected()

    def run(self, seconds, step_s=1):
        end = self.plant.now() + seconds
        while True:
            self.plant.advance_to(min(end, self.plant.now() + step_s))
            self.station.tick(self.plant.readings().chargers)
            if self.rpc and not self.station.is_running:
                self.disconnect()
            if self.rpc:
                self.rpc.pump()
                self._serve()
            if self.plant.now() >= end:
                return

    def call(self, action, payload, is_valid=True):
        """The station's answer: a payload, an error code, or None."""
        assert bool(schema_errors(self.version, action, payload, True)) != is_valid
        self.rpc.receive(json.dumps([2, "own", action, payload]))
        self._serve()
        frame = self._results.pop("own", None)
        if frame and frame[0] == 3:
            self.errors += schema_errors(self.version, action, frame[2], False)
        return frame and frame[2]

    def sent(self, action):
        return [payload for name, payload in self.calls if name == action]

    def power_kw(self, id_="A"):
        return self.plant.chargers[id_].power_kw

    def amperes(self, id_="A"):
        """What the car draws once it has had time to follow."""
        self.run(5)
        return round(self.power_kw(id_) / KW_PER_A, 2)

    def set_profile(self, *periods, purpose="TxDefaultProfile", id_=1, level=0, at=1, unit="A", **more):
        """Periods are (start, limit), or JSON. It is Absolute from now unless `kind` or `start` is given."""
        kind, is_16 = more.pop("kind", "Absolute"), self.version == "1.6"
        start = more.pop("start", None if kind in ("Relative", "Dynamic") else self.plant.now())
        schedule = {
            "chargingRateUnit": unit,
            "chargingSchedulePeriod": [
                each if isinstance(each, dict) else {"startPeriod": each[0], "limit": each[1]}
                for each in periods
            ],
        }
        schedule |= {"startSchedule": iso(start)} if start else {}
        schedule |= {"duration": more.pop("duration")} if "duration" in more else {}
        if purpose == "max":
            purpose = "ChargePointMaxProfile" if is_16 else "ChargingStationMaxProfile"
        if purpose == "TxProfile" and at and (transaction := self.connectors[at - 1].transaction):
            more = {"transactionId": transaction.id, **more}
        profile = {
            "stackLevel": level,
            "chargingProfilePurpose": purpose,
            "chargingProfileKind": kind,
            **more,
        }
        if is_16:
            profile |= {"chargingProfileId": id_, "chargingSchedule": schedule}
            answer = self.call("SetChargingProfile", {"connectorId": at, "csChargingProfiles": profile})
        else:
            profile |= {"id": id_, "chargingSchedule": [{"id": 1, **schedule}]}
            answer = self.call("SetChargingProfile", {"evseId": at, "chargingProfile": profile})
        return answer["status"] if isinstance(answer, dict) else answer

    def configure(self, key, variable, value):
        if self.version == "1.6":
            return self.call("ChangeConfiguration", {"key": key, "value": value})["status"]
        component, name = variable.split(".")
        item = {"component": {"name": component}, "variable": {"name": name}, "attributeValue": value}
        return self.call("SetVariables", {"setVariableData": [item]})["setVariableResult"][0][
            "attributeStatus"
        ]

    def sample(self, measurands, every_s=10):
        self.configure("MeterValueSampleInterval", "SampledDataCtrlr.TxUpdatedInterval", str(every_s))
        return self.configure("MeterValuesSampledData", "SampledDataCtrlr.TxUpdatedMeasurands", measurands)

    def samples(self):
        """Each periodic report, as a list of (measurand, value, unit, phase)."""
        reports = [
            payload["meterValue"][0]["sampledValue"]
            for action, payload in self.calls
            if action == "MeterValues" or payload.get("triggerReason") == "MeterValuePeriodic"
        ]
        return [
            [
                (
                    each["measurand"],
                    None if each["value"] == "" else float(each["value"]),
                    each.get("unitOfMeasure", each).get("unit"),
                    each.get("phase"),
                )
                for each in report
            ]
            for report in reports
        ]

    def _serve(self):
        while self._frames and self.rpc:
            frame = json.loads(self._frames.popleft())
            if frame[0] != 2:
                self._results[frame[1]] = frame
                continue
            _, id_, action, payload = frame
            self.calls.append((action, payload))
            self.errors += schema_errors(self.version, action, payload, True)
            answer = self.answers.get(action, self._usual_answer(action))
            if isinstance(answer, str):
                self.rpc.receive(json.dumps([4, id_, answer, "", {}]))
            elif answer is not None:
                self.rpc.receive(json.dumps([3, id_, answer]))

    def _usual_answer(self, action):
        now, accepted = iso(self.plant.now()), {"status": "Accepted"}
        return {
            "BootNotification": {**accepted, "currentTime": now, "interval": 120},
            "Heartbeat": {"currentTime": now},
            "Authorize": {"idTagInfo" if self.version == "1.6" else "idTokenInfo": accepted},
            "StartTransaction": {"idTagInfo": accepted, "transactionId": 40 + len(self.sent(action))},
            "NotifyEVChargingNeeds": accepted,
        }.get(action, {})
