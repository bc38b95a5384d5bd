"""What the estimator reports about a reading that it does not take at face value."""

from enum import StrEnum
from typing import NamedTuple


class Trust(StrEnum):
    """How far an estimate can be relied on. A value with no finding is as the device measured it."""

    CORRECTED = "corrected"
    """The reading is wrong in a known way, and has been put right."""
    ESTIMATED = "estimated"
    """The value is worked out from other readings."""
    UNKNOWN = "unknown"
    """The reading is not used, and nothing can stand in for it."""


class Finding(NamedTuple):
    """A disagreement between a device's reading and physics."""

    kind: str
    """The kind of alarm that it becomes."""
    trust: Trust
    why: str
    """In words for the operator."""
    alarm_after_s: float = 0.0
    """How long it must last before it is an alarm."""
