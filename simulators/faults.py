"""Ways in which a simulated device can misbehave."""

from enum import StrEnum
from typing import Annotated

from pydantic import Field

from controller.inputs.schema import Model


class FaultKind(StrEnum):
    SILENCE = "silence"
    """Takes requests, and neither acts nor answers."""
    OFFLINE = "offline"
    """Its server drops every connection and refuses new ones."""
    DELAY = "delay"
    """Answers `delay_s` late."""
    LAG = "lag"
    """Answers at once, with values that are `delay_s` old."""
    FROZEN = "frozen"
    """Answers with the values it had when the fault began."""
    EXCEPTION = "exception"
    """Answers with a Modbus exception or a bad OPC UA status."""
    GARBAGE = "garbage"
    """Its power reads as absurd, or as the code for "not available"."""
    REBOOT = "reboot"
    """Forgets all that was written to it, and is silent while the fault lasts."""
    IGNORE_WRITES = "ignore-writes"
    """Acknowledges writes and does nothing."""
    REFUSE_TIMESTAMPS = "refuse-timestamps"
    """Refuses OPC UA writes that carry a timestamp, as many PLCs do."""


class Fault(Model):
    kind: FaultKind
    device: str
    """A device's id; the grid meter's is `grid`."""
    after_s: Annotated[float, Field(ge=0)] = 0
    """From the start of the simulation."""
    lasts_s: Annotated[float, Field(ge=0)] | None = None
    delay_s: Annotated[float, Field(gt=0)] = 5

    def is_active(self, elapsed_s: float) -> bool:
        return elapsed_s >= self.after_s and (self.lasts_s is None or elapsed_s < self.after_s + self.lasts_s)
