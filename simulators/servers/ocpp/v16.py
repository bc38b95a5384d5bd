"""A station that speaks OCPP 1.6J."""

from collections.abc import Callable, Mapping

from simulators.servers.ocpp import configuration as keys
from simulators.servers.ocpp import requests
from simulators.servers.ocpp.configuration import Setting
from simulators.servers.ocpp.connector import Connector, Permit, Status, Transaction
from simulators.servers.ocpp.outbox import Call
from simulators.servers.ocpp.payloads import Json, objects, one_of, optional, required, without_none
from simulators.servers.ocpp.profiles import RefusalError
from simulators.servers.ocpp.samples import END, PERIODIC, register_wh
from simulators.servers.ocpp.station import MODEL, VENDOR, Station

_NO_ID = -1
"""The id that the errata prescribe for a transaction whose start was never answered."""


class Station16(Station):
    """The central system numbers its transactions, and it has no way to pass on a car's needs."""

    def handlers(self) -> Mapping[str, Callable[[Json], Json]]:
        return {
            "ChangeConfiguration": self._change_configuration,
            "ClearCache": lambda call: requests.clear_cache(self),
            "ClearChargingProfile": self._clear_profiles,
            "DataTransfer": lambda call: {"status": "UnknownVendorId"},
            "GetCompositeSchedule": self._composite_schedule,
            "GetConfiguration": self._get_configuration,
            "GetLocalListVersion": lambda call: {"listVersion": self.tags.list_version},
            "RemoteStartTransaction": self._remote_start,
            "RemoteStopTransaction": self._remote_stop,
            "Reset": self._reset,
            "SendLocalList": self._send_local_list,
            "SetChargingProfile": self._set_profile,
            "TriggerMessage": self._trigger,
            "UnlockConnector": lambda call: {"status": "NotSupported"},
        }

    def boot_payload(self) -> Json:
        return {
            "chargePointVendor": VENDOR,
            "chargePointModel": MODEL,
            "chargePointSerialNumber": self.serial_number,
        }

    def status_of(self, connector: Connector) -> str:
        return connector.status.value

    def status_payload(self, connector: Connector, status: str) -> Json:
        return {
            "connectorId": connector.number,
            "status": status,
            "errorCode": "OtherError" if status == Status.FAULTED else "NoError",
            "timestamp": self.timestamp(),
        }

    def send_status(self, connector: Connector) -> None:
        """After a boot, connector 0 is reported too: it stands for the station as a whole."""
        if connector.sent_status is None and connector.number == min(self.connectors):
            whole = self.status_payload(connector, Status.AVAILABLE) | {"connectorId": 0}
            self.outbox.add(Call("StatusNotification", whole))
        super().send_status(connector)

    def authorize(self, connector: Connector) -> None:
        def answered(answer: Json) -> None:
            self.authorized(connector, Permit(connector.tag), _is_accepted(answer))

        self.outbox.add(Call("Authorize", {"idTag": connector.tag}, answered))

    def report_start(self, connector: Connector, transaction: Transaction) -> None:
        def answered(answer: Json) -> None:
            transaction.id = required(answer, "transactionId", int)
            self.checked_tag(connector, transaction, _is_accepted(answer))

        payload = {
            "connectorId": connector.number,
            "idTag": transaction.permit.tag,
            "meterStart": transaction.start_wh,
            "timestamp": self.timestamp(),
        }
        self.outbox.add(Call("StartTransaction", payload, answered, is_of_transaction=True))

    def report_changes(self, connector: Connector, transaction: Transaction) -> None:
        """In 1.6 the connector's status tells all."""

    def report_samples(self, connector: Connector, setting: Setting, context: str) -> None:
        if values := self.meter_values(connector, setting, context):
            payload = {"connectorId": connector.number, "meterValue": values}
            if (transaction := connector.transaction) is None:
                self.outbox.add(Call("MeterValues", payload))
            elif context == PERIODIC:
                late = _with_id(payload, transaction)
                self.outbox.add(Call("MeterValues", late, is_of_transaction=True, is_sample=True))
            else:
                self.outbox.add(Call("MeterValues", payload | without_none(transactionId=transaction.id)))

    def report_stop(self, connector: Connector, transaction: Transaction, reason: str) -> None:
        payload = without_none(
            meterStop=register_wh(connector.reading.import_kwh),
            timestamp=self.timestamp(),
            reason=reason,
            transactionData=self.meter_values(connector, keys.SAMPLED_AT_END, END) or None,
        )
        self.outbox.add(Call("StopTransaction", _with_id(payload, transaction), is_of_transaction=True))

    def _get_configuration(self, call: Json) -> Json:
        configuration = self.configuration
        names = [str(each) for each in optional(call, "key", list) or configuration.settings()]
        found = {name: configuration.find(name) for name in names}
        known = [
            {"key": each.key, "readonly": not each.is_writable, "value": configuration.text(each)}
            for each in found.values()
            if each
        ]
        unknown = [name for name, each in found.items() if each is None]
        return without_none(configurationKey=known, unknownKey=unknown or None)

    def _change_configuration(self, call: Json) -> Json:
        setting, text = self.configuration.find(required(call, "key", str)), required(call, "value", str)
        return {"status": requests.change_setting(self, setting, text) if setting else "NotSupported"}

    def _set_profile(self, call: Json) -> Json:
        number, sent = required(call, "connectorId", int), required(call, "csChargingProfiles", dict)
        return requests.status_of(lambda: requests.set_profile(self, number, sent), with_reason=False)

    def _clear_profiles(self, call: Json) -> Json:
        return requests.clear_profiles(
            self,
            optional(call, "id", int),
            optional(call, "connectorId", int),
            optional(call, "chargingProfilePurpose", str),
            optional(call, "stackLevel", int),
        )

    def _composite_schedule(self, call: Json) -> Json:
        number, duration_s = required(call, "connectorId", int), required(call, "duration", int)
        unit = optional(call, "chargingRateUnit", str)
        try:
            schedule = requests.composite_schedule(self, number, duration_s, unit)
        except RefusalError:
            return {"status": "Rejected"}
        return {
            "status": "Accepted",
            "connectorId": number,
            "scheduleStart": self.timestamp(),
            "chargingSchedule": schedule,
        }

    def _trigger(self, call: Json) -> Json:
        message, number = required(call, "requestedMessage", str), optional(call, "connectorId", int)
        return requests.trigger(self, message, number)

    def _remote_start(self, call: Json) -> Json:
        number, permit = optional(call, "connectorId", int), Permit(required(call, "idTag", str))
        sent = optional(call, "chargingProfile", dict)
        return requests.status_of(
            lambda: requests.remote_start(self, number, permit, sent), with_reason=False
        )

    def _remote_stop(self, call: Json) -> Json:
        id_ = required(call, "transactionId", int)
        return requests.status_of(lambda: requests.remote_stop(self, id_), with_reason=False)

    def _reset(self, call: Json) -> Json:
        self.restart(one_of(call, "type", "Hard", "Soft") + "Reset")
        return {"status": "Accepted"}

    def _send_local_list(self, call: Json) -> Json:
        entries = objects(call, "localAuthorizationList") if "localAuthorizationList" in call else []
        statuses = {
            required(each, "idTag", str): optional(optional(each, "idTagInfo", dict) or {}, "status", str)
            for each in entries
        }
        is_full = one_of(call, "updateType", "Full", "Differential") == "Full"
        return {"status": self.tags.update_list(required(call, "listVersion", int), is_full, statuses)}


def _is_accepted(answer: Json) -> bool:
    return required(required(answer, "idTagInfo", dict), "status", str) == "Accepted"


def _with_id(payload: Json, transaction: Transaction) -> Callable[[], Json]:
    return lambda: payload | {"transactionId": _NO_ID if transaction.id is None else transaction.id}
