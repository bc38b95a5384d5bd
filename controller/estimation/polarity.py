"""Detects a current transformer that is fitted the wrong way round, from how it shows our own steps.

When our devices draw more, a meter must show more import. A reversed transformer shows less. One check
follows one phase of one meter, or the total where the meter gives no power for each phase.
"""

import math
from typing import NamedTuple

from controller.estimation.frozen import LONGEST_LAG_S

_SMALLEST_STEP_KW = 0.6
"""About 2.5 A on one phase. Smaller steps are lost in the other load."""
_TOLERANCE = 0.25
"""The meter's change must match our step within this part of it."""
_NOISE_KW = 0.3
"""Export smaller than this needs no explanation."""
_LONGEST_CYCLE_S = 20.0
"""Over a longer cycle, other load can too easily make a right meter look reversed."""
_VOTES_TO_REVERSE = 2
"""Other load can hide one step by chance, but hardly two in a row."""


class Sample(NamedTuple):
    """One phase of one meter in one cycle. Power is positive from the grid."""

    tick: float
    metered_kw: float
    """As the meter gives it."""
    own_kw: float
    """What our devices behind the meter report."""
    commanded_kw: float
    """The sum of their setpoints."""
    silent_kw: float
    """The most that those of them that give no reading could be feeding in."""


class Polarity(NamedTuple):
    """What is known of one current transformer."""

    sign: int = 1
    """-1 where it is reversed."""
    before_step: Sample | None = None
    """The last sample before the step of ours that is under way."""
    last: Sample | None = None
    looked_reversed: bool = False
    votes: int = 0
    """How many steps in a row it has shown the wrong way."""
    lowest_own_kw: tuple[float, float] = (math.inf, math.inf)
    """In this period of `LONGEST_LAG_S` and in the one before, since a meter may show either."""
    has_other_generation: bool = False
    """It showed a step rightly while it exported more than our devices feed in."""
    is_in_doubt: bool = False
    """It shows export that nothing explains, so the same power may really be import."""


def check_polarity(before: Polarity, now: Sample) -> Polarity:
    last, start = before.last or now, before.before_step or now
    lowest_kw, earlier_kw = before.lowest_own_kw
    if now.tick // LONGEST_LAG_S != last.tick // LONGEST_LAG_S:
        lowest_kw, earlier_kw = math.inf, lowest_kw
    lowest_kw = min(lowest_kw, now.own_kw - now.silent_kw)
    is_unexplained = before.sign * now.metered_kw < min(0.0, lowest_kw, earlier_kw) - _NOISE_KW

    step_kw = now.own_kw - start.own_kw
    is_step = abs(step_kw) >= _SMALLEST_STEP_KW and now.silent_kw == start.silent_kw
    response = before.sign * (now.metered_kw - start.metered_kw) / step_kw if is_step else 0.0
    looks_right = abs(response - 1) <= _TOLERANCE
    looks_reversed = abs(response + 1) <= _TOLERANCE and now.tick - last.tick <= _LONGEST_CYCLE_S

    sign, votes, has_other_generation = before.sign, before.votes, before.has_other_generation
    is_against_physics = is_unexplained and not has_other_generation
    is_judged = looks_right or (looks_reversed and (before.looked_reversed or is_against_physics))
    if looks_right:
        votes, has_other_generation = 0, has_other_generation or is_unexplained
    elif is_judged:
        votes += 1
        if is_against_physics or votes >= _VOTES_TO_REVERSE:
            sign, votes, has_other_generation, is_unexplained = -sign, 0, False, False

    is_under_way = is_step or abs(now.commanded_kw - start.commanded_kw) >= _SMALLEST_STEP_KW
    if is_judged or not is_under_way or now.tick - start.tick > LONGEST_LAG_S:
        start = now
    return Polarity(
        sign,
        start,
        now,
        looks_reversed and not is_judged,
        votes,
        (lowest_kw, earlier_kw),
        has_other_generation,
        is_unexplained and not has_other_generation,
    )
