"""Answers the back office's calls to one station: by ourselves, or by passing them on."""

import math
from dataclasses import replace

from controller.clock import Clock
from controller.devices.ocpp import fields
from controller.devices.ocpp.back_office import caps, policy
from controller.devices.ocpp.client import ConnectorClient
from controller.devices.ocpp.dialect import Request
from controller.devices.ocpp.fields import Json
from controller.devices.ocpp.rpc import CallError, IncomingCall, RefusedError
from controller.devices.ocpp.station import Station
from controller.devices.ocpp.transactions import Journal

_ACCEPTED, _REJECTED = {"status": "Accepted"}, {"status": "Rejected"}
_START_WITHIN_S = 300.0
"""The profile of a remote start waits this long for its transaction."""


class OfficeCalls:
    """It also holds the back office's profiles, and applies them as an upper bound on our limits."""

    def __init__(self, station: Station, journal: Journal, clock: Clock) -> None:
        self._station, self._journal, self._clock = station, journal, clock
        self._caps: list[caps.Cap] = []

    async def restore(self) -> None:
        self._caps = caps.from_text(await self._journal.profiles(self._station.id))

    def apply_caps(self) -> None:
        """Once a cycle."""
        clients, now = self._station.clients, self._clock.now()
        cars = sum(client.connector.is_in_use for client in clients) if self._caps else 0
        for client in clients:
            stay, number = client.connector.stay, client.connector.number
            for cap in self._caps:
                is_unbound = (
                    cap.purpose == "TxProfile" and cap.transaction is None and cap.connector == number
                )
                if is_unbound and now - cap.received_at < _START_WITHIN_S:
                    cap.transaction = stay.session_id
            began_at = stay.started_at and stay.started_at - self._station.clock.ahead_s
            use = caps.Use(number, stay.session_id, began_at, client.device.kw_per_a, cars)
            most_kw = caps.limit_kw(self._caps, use, now) if self._caps else math.inf
            client.lease.most_kw = most_kw if most_kw == math.inf else client.charger.round_down(most_kw)

    async def answer(self, call: IncomingCall) -> Json:
        """Raises `RefusedError` with the code to give, another `CallError`, or `NotStoredError`."""
        action, payload = call.action, call.payload
        match action:
            case "SetChargingProfile":
                return await self._set_profile(payload)
            case "ClearChargingProfile":
                kept = caps.without_cleared(self._caps, payload)
                if len(kept) == len(self._caps):
                    return {"status": "Unknown"}
                await self._keep(kept)
                return _ACCEPTED
            case "RemoteStartTransaction" | "RequestStartTransaction":
                return await self._start(action, payload)
            case "RemoteStopTransaction":
                ref = await self._station_ref(payload.get("transactionId"))
                return _REJECTED if ref is None else await self._pass_on(action, {"transactionId": int(ref)})
            case "ChangeConfiguration":
                return await self._pass_on(action, payload) if policy.may_change_key(payload) else _REJECTED
            case "SetVariables":
                return await self._set_variables(payload)
            case "DataTransfer":
                return _REJECTED
        if action not in policy.PASSED_ON:
            raise RefusedError("the site's controller does not pass this on", "NotSupported")
        return policy.without_passwords(await self._pass_on(action, payload))

    async def _pass_on(self, action: str, payload: Json) -> Json:
        """It waits behind our own limits."""
        station = self._station
        if station.is_read_only:
            raise CallError("the site's controller is in a dry run")
        if station.commander is None:
            raise CallError("the station is not connected")
        return await station.commander.rpc.call(Request(action, payload))

    async def _station_ref(self, back_office_ref: object) -> str | None:
        ref = fields.integer(back_office_ref)
        return None if ref is None else await self._journal.station_ref(self._station.id, ref)

    def _client(self, payload: Json) -> ConnectorClient | None:
        clients = self._station.clients
        number = payload.get("connectorId", payload.get("evseId"))
        if number is None and len(clients) == 1:
            return clients[0]
        return next((each for each in clients if each.connector.number == number), None)

    async def _set_profile(self, payload: Json) -> Json:
        profile = fields.table(payload.get("csChargingProfiles") or payload.get("chargingProfile"))
        number, client = (
            fields.integer(payload.get("connectorId", payload.get("evseId"))),
            self._client(payload),
        )
        cap = caps.read_cap(profile, number or 0, self._clock.now())
        if cap is None or (number != 0 and client is None):
            return _REJECTED
        if cap.purpose == "TxProfile":
            if client is None or (stay := client.connector.stay).transaction_id is None:
                return _REJECTED
            named = profile.get("transactionId")
            if named is not None and "csChargingProfiles" in payload:
                named = await self._station_ref(named) or ""
            if named not in (None, stay.transaction_id):
                return _REJECTED
            cap.transaction = stay.session_id or stay.transaction_id
        if len(more := caps.with_cap(self._caps, cap)) > caps.MOST_PROFILES:
            return _REJECTED
        await self._keep(more)
        return _ACCEPTED

    async def _start(self, action: str, payload: Json) -> Json:
        """Its profile is taken out, and becomes a cap on the transaction that follows."""
        profile, client = fields.table(payload.get("chargingProfile")), self._client(payload)
        cap = caps.read_cap(profile, client.connector.number, self._clock.now()) if client else None
        result = await self._pass_on(action, {k: v for k, v in payload.items() if k != "chargingProfile"})
        if cap and result.get("status") == "Accepted":
            await self._keep(
                caps.with_cap(self._caps, replace(cap, purpose="TxProfile"))[-caps.MOST_PROFILES :]
            )
        return result

    async def _set_variables(self, payload: Json) -> Json:
        changes = fields.tables(payload.get("setVariableData"))
        allowed = [each for each in changes if policy.may_set_variable(each)]
        result = await self._pass_on("SetVariables", {"setVariableData": allowed}) if allowed else {}
        refused = [
            {
                "attributeStatus": "Rejected",
                "component": each.get("component"),
                "variable": each.get("variable"),
            }
            for each in changes
            if not policy.may_set_variable(each)
        ]
        return {"setVariableResult": [*fields.tables(result.get("setVariableResult")), *refused]}

    async def _keep(self, new: list[caps.Cap]) -> None:
        """As a station would, we store them before we accept them. Those that are over are dropped."""
        now = self._clock.now()
        known = {each.connector.number for each in self._station.clients if each.connector.status is not None}
        running = {each.connector.stay.session_id for each in self._station.clients} | {None}
        new = [
            cap
            for cap in new
            if now < (cap.valid_to or math.inf) and (cap.transaction in running or cap.connector not in known)
        ]
        await self._journal.set_profiles(self._station.id, caps.to_text(new))
        self._caps = new
