"""The load behind a meter that we do not control.

It is the meter's value less our own devices'. But the two are not read at the same instant, and some
meters answer a minute late, so after any change of ours the difference is only known to lie in a
range. The estimate moves no further than that range forces it to, which is what keeps setpoints from
chasing their own echo.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from controller.estimation.frozen import LONGEST_LAG_S

SKEW_S = 2.0
"""How far apart two devices' readings in one snapshot may have been taken."""
_JITTER_S = 0.2
_NOTICEABLE = 1.0
_FORGETTING = 0.7
_SHOWN, _MISSED = 0.6, 0.25


class Sample(NamedTuple):
    tick: float
    own: float
    metered: float


@dataclass(frozen=True, slots=True)
class Echo:
    """How much of our own recent steps a meter has shown at once. Large steps count for most."""

    moved: float = 0.0
    shown: float = 0.0
    is_late: bool = False
    """It missed a rise of ours, and has shown no step since. A missed cut proves nothing: cuts and rises of
    the other load come together."""

    @property
    def is_prompt(self) -> bool:
        return self.shown > _SHOWN * self.moved


@dataclass(frozen=True, slots=True)
class Background:
    """In kW or in A. `high` is the estimate to hold an import limit by, and `low` an export limit."""

    high: float
    low: float
    past: tuple[Sample, ...]
    echo: Echo
    rising_since: float | None = None

    @property
    def middle(self) -> float:
        return (self.high + self.low) / 2


@dataclass(frozen=True, slots=True)
class Own:
    """Our devices behind one meter, in this cycle."""

    total: float
    joined: float = 0.0
    """The part of `total` from devices that were unknown a cycle ago, less that of devices just lost."""
    granted: float = 0.0
    """Offered, and not yet reported as drawn."""
    withdrawn: float = 0.0
    """Just cut, and still reported as drawn."""


def observe(before: Background | None, tick: float, metered: float, own: Own, lag_s: float) -> Background:
    if before is None:
        rest = metered - own.total
        return Background(rest, rest, (Sample(tick, own.total, metered),), Echo())

    past = [each for each in before.past[:-2] if each.tick >= tick - LONGEST_LAG_S] + list(before.past[-2:])
    if own.joined:
        past = [each._replace(own=each.own + own.joined) for each in past]
    past.append(Sample(tick, own.total, metered))
    echo = _listen(before.echo, past)
    reach_s = _JITTER_S + SKEW_S + max(lag_s, LONGEST_LAG_S if echo.is_late and lag_s < SKEW_S else 0)
    likely = [each.own for each in past if each.tick >= tick - reach_s]
    # Until a meter has shown itself prompt, room that lag could explain is not taken for real.
    possible = likely
    if lag_s < SKEW_S and not echo.is_prompt:
        possible = [each.own for each in past if each.tick >= tick - SKEW_S - LONGEST_LAG_S]

    # The meter may see a cut, or a start, before the charger says so.
    high = min(before.high - own.joined, metered - min(*possible, own.total - own.withdrawn))
    low = min(max(before.low - own.joined, metered - max(possible)), metered - min(likely))
    at_least = metered - max(likely)
    rising_since = None
    if at_least > high:
        rising_since = tick if before.rising_since is None else before.rising_since
        surely = at_least if tick - rising_since >= SKEW_S - _JITTER_S else max(high, at_least - own.granted)
        # A true rise is taken at face value, up to twice what is sure, so that one cut answers all of it.
        high = max(surely, min(metered - own.total, 2 * surely - high)) if reach_s < 2 * SKEW_S else surely
    return Background(high, min(low, high), tuple(past), echo, rising_since)


def _listen(echo: Echo, past: list[Sample]) -> Echo:
    """Judge each step of ours once the meter has had its few seconds to show it."""
    now, last = past[-1].tick, past[-2].tick if len(past) > 1 else past[-1].tick
    recent = list(pairwise(past[-10:]))
    for old, new in recent:
        step = new.own - old.own
        if abs(step) < _NOTICEABLE or not last < new.tick + SKEW_S <= now:
            continue
        answers = (
            (b.metered - a.metered) / step for a, b in recent if abs(b.tick - new.tick) <= SKEW_S + _JITTER_S
        )
        part = min(1.0, sum(max(0.0, each) for each in answers))
        # Over a long cycle, other load may have hidden the step.
        if part > _SHOWN or new.tick - old.tick <= SKEW_S:
            is_late = part < _MISSED and (echo.is_late or step > 2 * _NOTICEABLE)
            echo = Echo(
                _FORGETTING * echo.moved + step**2, _FORGETTING * echo.shown + part * step**2, is_late
            )
    return echo
