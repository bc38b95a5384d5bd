"""Tells whether a generator's power is all that the weather allows, or is held down by a ceiling."""

from typing import NamedTuple

from controller.site.equipment import Generator

AT_CEILING = 0.005
"""Power within this part of the rating from the ceiling is at the ceiling."""
_RESTART_S = 30.0
"""How long an inverter may take to begin rising once its ceiling is lifted."""
_LONGEST_RAMP_S = 660.0
"""Grid codes let an inverter rise by as little as 10 % of its rating in a minute."""
_RISE = 0.02
"""An inverter that gains this part of its rating within `_RESTART_S` is still on its ramp."""


class Curtailment(NamedTuple):
    """What is remembered of one generator that may not be giving all that it could."""

    limited_at: float
    """When it was last at its ceiling."""
    rose_at: float
    rose_to_kw: float


def check_curtailment(
    generator: Generator,
    before: Curtailment | None,
    power_kw: float,
    ceiling_kw: float | None,
    tick: float,
    *,
    is_new: bool,
) -> Curtailment | None:
    """None where the power is all that is available.

    A generator that `is_new` gave no reading in the last cycle, and may be at its failsafe ceiling.
    """
    rated_kw = generator.rated_kw
    if is_new or (ceiling_kw is not None and ceiling_kw < min(rated_kw, power_kw + AT_CEILING * rated_kw)):
        return Curtailment(tick, tick, power_kw)
    if before is None or tick - before.limited_at > _LONGEST_RAMP_S or tick - before.rose_at > _RESTART_S:
        return None
    if power_kw > before.rose_to_kw + _RISE * rated_kw:
        return Curtailment(before.limited_at, tick, power_kw)
    return before
