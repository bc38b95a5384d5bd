"""The load behind a meter that we do not control.

It is the meter's value less our own devices'. But the two are not read at the same instant, and some
meters answer a minute late, so after any change of ours the difference is only known to lie in a
range. The estimate moves no further than that range forces it to, which is what keeps setpoints from
chasing their own echo.
"""

from dataclasses import dataclass

SKEW_S = 2.0
"""How far apart two devices' readings in one snapshot may have been taken."""
LONGEST_LAG_S = 65.0
_SAMPLE_S = 5.0
_NOTICEABLE = 1.0
_FORGETTING = 0.8


@dataclass(frozen=True, slots=True)
class Echo:
    """How a meter has answered our own changes: at once, late, or not yet clearly."""

    tick: float
    metered: float
    moved: float = 0.0
    prompt: float = 0.0
    late: float = 0.0

    @property
    def is_prompt(self) -> bool:
        return self.prompt > 0.5 * self.moved > 0

    @property
    def is_late(self) -> bool:
        return (
            self.moved > 4 * _NOTICEABLE and self.prompt < 0.3 * self.moved and self.late > 0.5 * self.moved
        )


@dataclass(frozen=True, slots=True)
class Background:
    """In kW or in A. `high` is the estimate to hold an import limit by, and `low` an export limit."""

    high: float
    low: float
    own: tuple[tuple[float, float], ...]
    """Our devices' total at each recent tick."""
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


def observe(before: Background | None, tick: float, metered: float, own: Own, lag_s: float) -> Background:
    if before is None:
        rest = metered - own.total
        return Background(rest, rest, ((tick, own.total),), Echo(tick, metered))

    past = [(at, total + own.joined) for at, total in before.own if at >= tick - LONGEST_LAG_S]
    echo = _listen(before.echo, tick, metered, own.total, past)
    past.append((tick, own.total))
    reach_s = SKEW_S + max(lag_s, LONGEST_LAG_S if echo.is_late and lag_s < SKEW_S else 0)
    likely = [total for at, total in past if at >= tick - reach_s]
    # Until a meter has shown itself prompt, room that lag could explain is not taken for real.
    possible = likely if lag_s >= SKEW_S or echo.is_prompt else [total for _, total in past]

    high = min(before.high - own.joined, metered - min(possible))
    low = min(max(before.low - own.joined, metered - max(possible)), metered - min(likely))
    at_least = metered - max(likely)
    rising_since = None
    if at_least > high:
        # The meter may have seen a car start before its charger says so.
        rising_since = tick if before.rising_since is None else before.rising_since
        high = at_least if tick - rising_since >= SKEW_S else max(high, at_least - own.granted)
    return Background(high, min(low, high), tuple(past), echo, rising_since)


def _listen(echo: Echo, tick: float, metered: float, own: float, past: list[tuple[float, float]]) -> Echo:
    """Correlate the meter's change with our own, in the same few seconds and in the minute before."""
    if tick - echo.tick < _SAMPLE_S:
        return echo
    then = next((total for at, total in past if at >= echo.tick), None)
    if then is None:
        return Echo(tick, metered, echo.moved, echo.prompt, echo.late)
    answer, step, earlier = metered - echo.metered, own - then, then - past[0][1]
    keep = _FORGETTING if abs(step) >= _NOTICEABLE else 1.0
    step, earlier = (each if abs(each) >= _NOTICEABLE else 0.0 for each in (step, earlier))
    return Echo(
        tick,
        metered,
        moved=keep * echo.moved + step * step,
        prompt=keep * echo.prompt + step * answer,
        late=keep * echo.late + earlier * answer,
    )
