"""All of a site's devices, as the control cycle sees them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

from controller.devices.readings import Readings, Setpoints

STALE_AFTER_S = 4
"""A reading older than this is unknown, unless the device's profile paces it more slowly."""


@dataclass(frozen=True, slots=True)
class Trouble:
    kind: Literal["unreachable", "bad-reading", "write-failed", "write-ignored", "flash-budget", "overloaded"]
    detail: str


class Field(Protocol):
    """No call raises for a device's fault, and none waits long for a device that hangs."""

    async def read(self) -> Readings:
        """Ask every device that is due, and give what is fresh."""

    async def write(self, setpoints: Setpoints) -> None:
        """Send setpoints, reductions first, and keep the devices' failsafe timers armed and fed."""

    def troubles(self) -> Mapping[str, Trouble]:
        """What is wrong now, by device id."""
