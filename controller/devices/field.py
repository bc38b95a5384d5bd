"""The interface through which the control cycle reads and commands all of a site's devices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

from controller.devices.readings import Readings, Setpoints

STALE_AFTER_S = 4
"""A reading older than this is unknown, unless the device's profile paces it more slowly."""


@dataclass(frozen=True, slots=True)
class Trouble:
    """A device's present fault. It becomes an alarm of the same kind."""

    kind: Literal[
        "unreachable",
        "bad-reading",
        "write-failed",
        "write-ignored",
        "flash-budget",
        "overloaded",
        "unknown-station",
    ]
    detail: str


class Field(Protocol):
    """A site's devices, real or simulated. No method raises for a device's fault or waits long for one."""

    async def read(self) -> Readings:
        """Poll every device that is due, and return the fresh readings."""

    async def write(self, setpoints: Setpoints) -> None:
        """Send setpoints, reductions first, and keep the devices' failsafe timers armed and restarted."""

    def troubles(self) -> Mapping[str, Trouble]:
        """What is wrong now, by device id."""
