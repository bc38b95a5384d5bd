"""Reading the fields of a central system's messages. A station is strict: a slip gets a CALLERROR."""

import math
import re
from datetime import datetime
from typing import Any, TypeVar

Json = dict[str, Any]
T = TypeVar("T")

_DATE_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")


class CallError(Exception):
    """A call that is answered with a CALLERROR frame."""

    def __init__(self, code: str, description: str) -> None:
        super().__init__(description)
        self.code = code


def optional(payload: Json, key: str, kind: type[T]) -> T | None:
    """The field, or None if it is left out. `float` takes whole numbers too."""
    if key not in payload:
        return None
    value = payload[key]
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
        raise CallError("TypeConstraintViolation", f"{key} must be of type {kind.__name__}")
    return value


def required(payload: Json, key: str, kind: type[T]) -> T:
    if (value := optional(payload, key, kind)) is None:
        raise CallError("ProtocolError", f"{key} is missing")
    return value


def objects(payload: Json, key: str) -> list[Json]:
    """A required list of objects."""
    found = required(payload, key, list)
    if not all(isinstance(each, dict) for each in found):
        raise CallError("TypeConstraintViolation", f"{key} must be a list of objects")
    return found


def one_of(payload: Json, key: str, *choices: str) -> str:
    if (value := required(payload, key, str)) not in choices:
        raise CallError("PropertyConstraintViolation", f"{key} must be one of {', '.join(choices)}")
    return value


def moment(payload: Json, key: str) -> float | None:
    """An optional RFC 3339 time, as seconds since 1970."""
    if (text := optional(payload, key, str)) is None:
        return None
    try:
        if _DATE_TIME.fullmatch(text):
            return datetime.fromisoformat(text).timestamp()
    except ValueError:
        pass
    raise CallError("PropertyConstraintViolation", f"{key} must be a date and time with a zone")


def without_none(**fields: Any) -> Json:
    """OCPP has no null: an unknown field is left out."""
    return {key: value for key, value in fields.items() if value is not None}
