"""Follows whether a battery or a generator does what it is told."""

from dataclasses import dataclass, replace
from typing import Self

_FOLLOW_S = 4.0
"""An inverter follows its setpoint within a second or two. After this long, its power is taken as it is."""


@dataclass(frozen=True, slots=True)
class Tracking:
    """Dispatch's memory of one battery or generator."""

    setpoint_kw: float
    off_since: float | None = None
    """Since when its power has been off its setpoint."""

    def with_reading(self, tick: float, *, is_off: bool) -> Self:
        return replace(
            self, off_since=(tick if self.off_since is None else self.off_since) if is_off else None
        )

    def is_disobeying(self, tick: float) -> bool:
        return self.off_since is not None and tick - self.off_since >= _FOLLOW_S
