"""Which calls of the back office reach a station. Whatever is not listed here does not."""

from controller.devices.ocpp import fields
from controller.devices.ocpp.fields import Json

PASSED_ON = (
    "CancelReservation", "ChangeAvailability", "ClearCache", "ClearDisplayMessage", "CostUpdated",
    "CustomerInformation", "ExtendedTriggerMessage", "GetBaseReport", "GetChargingProfiles",
    "GetCompositeSchedule", "GetConfiguration", "GetDiagnostics", "GetDisplayMessages",
    "GetInstalledCertificateIds", "GetLocalListVersion", "GetLog", "GetMonitoringReport", "GetReport",
    "GetTransactionStatus", "GetVariables", "RequestStopTransaction", "ReserveNow", "Reset",
    "SendLocalList", "SetDisplayMessage", "TriggerMessage", "UnlockConnector",
)  # fmt: skip
"""None of these changes a limit, what the station measures, or whom it dials."""

_KEYS = (
    "AllowOfflineTxForUnknownId", "AuthorizationCacheEnabled", "AuthorizeRemoteTxRequests", "BlinkRepeat",
    "ClockAlignedDataInterval", "ConnectionTimeOut", "LightIntensity", "LocalAuthListEnabled",
    "LocalAuthorizeOffline", "LocalPreAuthorize", "MaxEnergyOnInvalidId", "MeterValuesAlignedData",
    "StopTransactionOnEVSideDisconnect", "StopTransactionOnInvalidId", "StopTxnAlignedData",
    "StopTxnSampledData", "TransactionMessageAttempts", "TransactionMessageRetryInterval",
    "UnlockConnectorOnEVSideDisconnect",
)  # fmt: skip
"""The settings of OCPP 1.6 that it may change. A maker's own key could be the server's address."""
_COMPONENTS = (
    "AlignedDataCtrlr", "AuthCacheCtrlr", "AuthCtrlr", "DisplayMessageCtrlr", "LocalAuthListCtrlr",
    "ReservationCtrlr", "TariffCostCtrlr",
)  # fmt: skip
"""The components of OCPP 2.x whose variables it may change."""
_VARIABLES = (
    "TxCtrlr.EVConnectionTimeOut", "TxCtrlr.MaxEnergyOnInvalidId", "TxCtrlr.StopTxOnEVSideDisconnect",
    "TxCtrlr.StopTxOnInvalidId", "SampledDataCtrlr.SignReadings", "SampledDataCtrlr.TxEndedInterval",
    "SampledDataCtrlr.TxEndedMeasurands", "SampledDataCtrlr.TxStartedMeasurands",
)  # fmt: skip
_PASSWORDS = ("authorizationkey", "basicauthpassword")


def may_change_key(request: Json) -> bool:
    return (fields.text(request.get("key")) or "").lower() in map(str.lower, _KEYS)


def may_set_variable(change: Json) -> bool:
    component, variable = _name(change, "component"), _name(change, "variable")
    return component in map(str.lower, _COMPONENTS) or f"{component}.{variable}" in map(str.lower, _VARIABLES)


def without_passwords(message: Json) -> Json:
    """A station should never show its password, but some do."""
    cleaned = dict(message)
    for name in ("configurationKey", "getVariableResult", "reportData"):
        if name in message:
            cleaned[name] = [
                each
                for each in fields.tables(message[name])
                if (fields.text(each.get("key")) or _name(each, "variable")).lower() not in _PASSWORDS
            ]
    return cleaned


def _name(item: Json, part: str) -> str:
    return (fields.text(fields.table(item.get(part)).get("name")) or "").lower()
