"""Finds the signed meter values, such as OCMF, in a station's message. They are never parsed or changed."""

import json
from collections.abc import Iterator

from controller.devices.ocpp import fields
from controller.devices.ocpp.fields import Json


def may_be_signed(frame: str) -> bool:
    """A quick test, which is never wrong where it says no."""
    return "SignedData" in frame or "signedMeterValue" in frame


def signed_values(frame: str) -> Iterator[Json]:
    """Each with the station's own `timestamp` and `context`. In OCPP 2.x the `value` is an object."""
    try:
        payload = fields.table(json.loads(frame)[3])
    except (ValueError, LookupError, TypeError, RecursionError):
        return
    for entry in fields.tables(payload.get("meterValue") or payload.get("transactionData")):
        for item in fields.tables(entry.get("sampledValue")):
            value = item.get("value") if item.get("format") == "SignedData" else item.get("signedMeterValue")
            if value is not None:
                yield {"timestamp": entry.get("timestamp"), "context": item.get("context"), "value": value}
