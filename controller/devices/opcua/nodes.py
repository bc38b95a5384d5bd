"""Convert between a profile's points and OPC UA node ids and values."""

from datetime import UTC, datetime

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from controller.devices.profiles.points import INTEGER_RANGES, Point, Value, whole

SIMULATOR_NAMESPACE = "urn:wattyard:simulator"
PUBLISHED = "Published"
"""A counter that our simulator increments after each set of new readings."""

VARIANT_TYPES = {
    "uint8": ua.VariantType.Byte,
    "int8": ua.VariantType.SByte,
    "uint16": ua.VariantType.UInt16,
    "int16": ua.VariantType.Int16,
    "uint32": ua.VariantType.UInt32,
    "int32": ua.VariantType.Int32,
    "uint64": ua.VariantType.UInt64,
    "int64": ua.VariantType.Int64,
    "float32": ua.VariantType.Float,
    "float64": ua.VariantType.Double,
    "bool": ua.VariantType.Boolean,
    "string": ua.VariantType.String,
    "datetime": ua.VariantType.DateTime,
}


def node_id(point: Point, tag: str, namespace: int) -> ua.NodeId:
    kind, _, name = (point.node or "").replace("{tag}", tag).partition("=")
    return ua.NodeId(ua.Int32(int(name)) if kind == "i" else ua.String(name), ua.Int16(namespace))


def is_good(status: ua.StatusCode | None) -> bool:
    """Whether a status is Good. Uncertain is not: it usually marks a silent device's last value."""
    return status is None or not status.value & 0xC000_0000


def is_overload(status: ua.StatusCode | None) -> bool:
    """The value is good, but may be old. The low 16 bits of a status are flags."""
    return status is not None and status.value & 0xFFFF_0000 == StatusCodes.GoodOverload


def raw_of(data: ua.DataValue) -> Value:
    value = data.Value.Value if data.Value and is_good(data.StatusCode) else None
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).timestamp()
    return value if isinstance(value, int | float | str) else None


def variant_of(point: Point, raw: float | str) -> ua.Variant:
    """Convert a value to the point's exact type, because servers accept no other."""
    data_type = point.type or ""
    value: object = raw
    if data_type == "string":
        value = str(raw)
    elif data_type == "bool":
        value = bool(raw)
    elif data_type == "datetime":
        value = datetime.fromtimestamp(float(raw), UTC)
    elif data_type in INTEGER_RANGES:
        value = whole(float(raw), data_type)
    else:
        value = float(raw)
    return ua.Variant(value, VARIANT_TYPES[data_type])
