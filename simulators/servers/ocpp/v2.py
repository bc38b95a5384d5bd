"""A station that speaks OCPP 2.0.1 or 2.1."""

import uuid
from collections.abc import Callable, Mapping

from simulators.servers.ocpp import configuration as keys
from simulators.servers.ocpp import needs, requests, variables
from simulators.servers.ocpp.configuration import Setting
from simulators.servers.ocpp.connector import Connector, Permit, Status, Transaction
from simulators.servers.ocpp.outbox import Call
from simulators.servers.ocpp.payloads import Json, objects, one_of, optional, required, without_none
from simulators.servers.ocpp.profiles import RefusalError
from simulators.servers.ocpp.samples import BEGIN, END, PERIODIC
from simulators.servers.ocpp.station import MODEL, VENDOR, Station

_STOP_TRIGGERS = {
    # The `triggerReason` that goes with each `stoppedReason`.
    "EVDisconnected": "EVCommunicationLost",
    "Remote": "RemoteStop",
    "DeAuthorized": "Deauthorized",
    "ImmediateReset": "ResetCommand",
}
_IN_TRANSACTION = (Status.CHARGING, Status.SUSPENDED_EV, Status.SUSPENDED_EVSE)


class Station2(Station):
    """Each of its EVSEs has one connector. Only a transaction's first event names the EVSE and the tag."""

    def handlers(self) -> Mapping[str, Callable[[Json], Json]]:
        handlers: dict[str, Callable[[Json], Json]] = {
            "ClearCache": lambda call: requests.clear_cache(self),
            "ClearChargingProfile": self._clear_profiles,
            "DataTransfer": lambda call: {"status": "UnknownVendorId"},
            "GetBaseReport": lambda call: variables.get_base_report(self, call),
            "GetChargingProfiles": self._get_profiles,
            "GetCompositeSchedule": self._composite_schedule,
            "GetLocalListVersion": lambda call: {"versionNumber": self.tags.list_version},
            "GetTransactionStatus": self._transaction_status,
            "GetVariables": lambda call: variables.get_variables(self, call),
            "RequestStartTransaction": self._remote_start,
            "RequestStopTransaction": self._remote_stop,
            "Reset": self._reset,
            "SendLocalList": self._send_local_list,
            "SetChargingProfile": self._set_profile,
            "SetVariables": lambda call: variables.set_variables(self, call),
            "TriggerMessage": self._trigger,
        }
        if self.version == "2.1":
            handlers["NotifyAllowedEnergyTransfer"] = self._allow_transfers
            handlers["UpdateDynamicSchedule"] = self._update_dynamic_schedule
        return handlers

    def boot_payload(self) -> Json:
        identity = {"vendorName": VENDOR, "model": MODEL, "serialNumber": self.serial_number}
        return {"reason": "PowerUp", "chargingStation": identity}

    def status_of(self, connector: Connector) -> str:
        status = connector.status
        return status.value if status in (Status.AVAILABLE, Status.FAULTED) else "Occupied"

    def status_payload(self, connector: Connector, status: str) -> Json:
        return {
            "timestamp": self.timestamp(),
            "connectorStatus": status,
            "evseId": connector.number,
            "connectorId": 1,
        }

    def authorize(self, connector: Connector) -> None:
        def answered(answer: Json) -> None:
            transfers = optional(answer, "allowedEnergyTransfer", list) if self.version == "2.1" else None
            self.authorized(connector, Permit(connector.tag, tuple(transfers or ())), _is_accepted(answer))

        self.outbox.add(Call("Authorize", {"idToken": _token(connector.tag)}, answered))

    def report_start(self, connector: Connector, transaction: Transaction) -> None:
        name = f"{self.id}/{connector.number}/{self.clock.now()}/{transaction.start_wh}"
        transaction.id = str(uuid.uuid5(uuid.NAMESPACE_URL, name))
        self._event(
            connector,
            transaction,
            "Started",
            "RemoteStart" if transaction.permit.is_remote else "Authorized",
            self.meter_values(connector, keys.SAMPLED_AT_START, BEGIN),
        )

    def report_changes(self, connector: Connector, transaction: Transaction) -> None:
        if connector.status != transaction.told_status:
            self._event(connector, transaction, "Updated", "ChargingStateChanged", [])
        stated = needs.stated(connector)
        if stated in (None, transaction.told_needs) or not self.is_online:
            return
        # The central system must know the transaction first, so the needs wait for its queued events.
        if self.outbox.transactions or self.outbox.has("NotifyEVChargingNeeds"):
            return

        def sending() -> Json:
            transaction.told_needs = stated
            return payload

        departure = connector.reading.departure
        payload = {
            "evseId": connector.number,
            "chargingNeeds": needs.charging_needs(
                connector, self.timestamp(departure) if departure else None
            ),
        }
        self.outbox.add(Call("NotifyEVChargingNeeds", sending))
        self.outlets.apply()

    def report_samples(self, connector: Connector, setting: Setting, context: str) -> None:
        if not (values := self.meter_values(connector, setting, context)):
            return
        if connector.transaction and context != "Trigger":
            trigger = "MeterValuePeriodic" if context == PERIODIC else "MeterValueClock"
            self._event(connector, connector.transaction, "Updated", trigger, values)
        else:
            self.outbox.add(Call("MeterValues", {"evseId": connector.number, "meterValue": values}))

    def report_stop(self, connector: Connector, transaction: Transaction, reason: str) -> None:
        values = self.meter_values(connector, keys.SAMPLED_AT_END, END)
        trigger = _STOP_TRIGGERS.get(reason, "AbnormalCondition")
        self._event(connector, transaction, "Ended", trigger, values, reason)

    def _event(
        self,
        connector: Connector,
        transaction: Transaction,
        event_type: str,
        trigger: str,
        values: list[Json],
        reason: str | None = None,
    ) -> None:
        """Queue a TransactionEvent. It has the charging state only if that has changed, or was asked for."""
        is_first, status, state = event_type == "Started", connector.status, None
        if event_type == "Ended":
            state = "Idle" if reason == "EVDisconnected" else "EVConnected"
        elif status != transaction.told_status or trigger == "Trigger":
            state = status.value if status in _IN_TRANSACTION else "EVConnected"
        payload = without_none(
            eventType=event_type,
            timestamp=self.timestamp(),
            triggerReason=trigger,
            seqNo=transaction.seq_no,
            offline=None if self.is_online else True,
            transactionInfo=without_none(
                transactionId=transaction.id,
                chargingState=state,
                stoppedReason=reason,
                remoteStartId=transaction.permit.remote_start_id if is_first else None,
            ),
            evse={"id": connector.number, "connectorId": 1} if is_first or trigger == "Trigger" else None,
            idToken=_token(transaction.permit.tag) if is_first else None,
            meterValue=values or None,
        )
        transaction.seq_no, transaction.told_status = transaction.seq_no + 1, status

        def answered(answer: Json) -> None:
            if "idTokenInfo" in answer:
                self.checked_tag(connector, transaction, _is_accepted(answer))

        is_sample = trigger == "MeterValuePeriodic" and state is None
        self.outbox.add(Call("TransactionEvent", payload, answered, True, is_sample))

    def _set_profile(self, call: Json) -> Json:
        number, sent = required(call, "evseId", int), required(call, "chargingProfile", dict)
        return requests.status_of(lambda: requests.set_profile(self, number, sent), with_reason=True)

    def _update_dynamic_schedule(self, call: Json) -> Json:
        id_, update = required(call, "chargingProfileId", int), required(call, "scheduleUpdate", dict)
        now = self.outlets.now()
        answer = requests.status_of(lambda: self.store.update_dynamic(id_, update, now), with_reason=True)
        self.outlets.apply()
        return answer

    def _clear_profiles(self, call: Json) -> Json:
        criteria = optional(call, "chargingProfileCriteria", dict) or {}
        return requests.clear_profiles(
            self,
            optional(call, "chargingProfileId", int),
            optional(criteria, "evseId", int),
            optional(criteria, "chargingProfilePurpose", str),
            optional(criteria, "stackLevel", int),
        )

    def _get_profiles(self, call: Json) -> Json:
        request_id, criteria = required(call, "requestId", int), required(call, "chargingProfile", dict)
        ids = optional(criteria, "chargingProfileId", list)
        by_evse: dict[int, list[Json]] = {}
        for each in self.store.profiles:
            if (
                call.get("evseId") in (None, each.connector)
                and criteria.get("chargingProfilePurpose") in (None, each.purpose)
                and criteria.get("stackLevel") in (None, each.stack_level)
                and (ids is None or each.id in ids)
                and "CSO" in (optional(criteria, "chargingLimitSource", list) or ["CSO"])
            ):
                by_evse.setdefault(each.connector, []).append(each.sent)
        with self.outbox.triggered():
            for n, (number, profiles) in enumerate(by_evse.items(), 1):
                report = {"requestId": request_id, "chargingLimitSource": "CSO", "evseId": number}
                report |= {"chargingProfile": profiles, "tbc": n < len(by_evse)}
                self.outbox.add(Call("ReportChargingProfiles", report))
        return {"status": "Accepted" if by_evse else "NoProfiles"}

    def _composite_schedule(self, call: Json) -> Json:
        number, duration_s = required(call, "evseId", int), required(call, "duration", int)
        unit = optional(call, "chargingRateUnit", str)
        try:
            schedule = requests.composite_schedule(self, number, duration_s, unit)
        except RefusalError as refusal:
            return {"status": "Rejected", "statusInfo": {"reasonCode": str(refusal)}}
        schedule |= {"evseId": number, "scheduleStart": self.timestamp()}
        return {"status": "Accepted", "schedule": schedule}

    def _trigger(self, call: Json) -> Json:
        message = required(call, "requestedMessage", str)
        number = optional(optional(call, "evse", dict) or {}, "id", int)
        if message != "TransactionEvent":
            return requests.trigger(self, message, number)
        status = "Rejected"
        for connector in self.connectors.values():
            if connector.transaction and number in (None, connector.number):
                values = self.meter_values(connector, keys.SAMPLED, "Trigger")
                self._event(connector, connector.transaction, "Updated", "Trigger", values)
                status = "Accepted"
        return {"status": status}

    def _transaction_status(self, call: Json) -> Json:
        id_ = optional(call, "transactionId", str)
        running = [each.transaction.id for each in self.connectors.values() if each.transaction]
        queued = [each.body()["transactionInfo"]["transactionId"] for each in self.outbox.transactions]
        if id_ is None:
            return {"messagesInQueue": bool(queued)}
        return {"ongoingIndicator": id_ in running, "messagesInQueue": id_ in queued}

    def _allow_transfers(self, call: Json) -> Json:
        id_, transfers = required(call, "transactionId", str), required(call, "allowedEnergyTransfer", list)
        for connector in self.connectors.values():
            if connector.transaction and connector.transaction.id == id_:
                connector.transaction.permit.transfers = tuple(transfers)
                self.outlets.apply()
                return {"status": "Accepted"}
        return {"status": "Rejected"}

    def _remote_start(self, call: Json) -> Json:
        tag = required(required(call, "idToken", dict), "idToken", str)
        permit = Permit(tag, remote_start_id=required(call, "remoteStartId", int))
        number, sent = optional(call, "evseId", int), optional(call, "chargingProfile", dict)
        return requests.status_of(lambda: requests.remote_start(self, number, permit, sent), with_reason=True)

    def _remote_stop(self, call: Json) -> Json:
        id_ = required(call, "transactionId", str)
        return requests.status_of(lambda: requests.remote_stop(self, id_), with_reason=True)

    def _reset(self, call: Json) -> Json:
        """It can only restart as a whole, and at once."""
        is_busy = any(each.transaction for each in self.connectors.values())
        if "evseId" in call or (required(call, "type", str) != "Immediate" and is_busy):
            return {"status": "Rejected"}
        self.restart("ImmediateReset")
        return {"status": "Accepted"}

    def _send_local_list(self, call: Json) -> Json:
        statuses = {}
        for each in objects(call, "localAuthorizationList") if "localAuthorizationList" in call else []:
            tag = required(required(each, "idToken", dict), "idToken", str)
            statuses[tag] = optional(optional(each, "idTokenInfo", dict) or {}, "status", str)
        is_full = one_of(call, "updateType", "Full", "Differential") == "Full"
        return {"status": self.tags.update_list(required(call, "versionNumber", int), is_full, statuses)}


def _token(tag: str) -> Json:
    return {"idToken": tag, "type": "Local"}


def _is_accepted(answer: Json) -> bool:
    return required(required(answer, "idTokenInfo", dict), "status", str) == "Accepted"
