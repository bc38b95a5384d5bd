"""The price of a billed demand as a function of its kW. Bills, plans and forecasts all use this one form.

A flat rate, tiers, steps and a booked capacity are all a list of `Tier`s, in rising order of `from_kw`.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from controller.inputs.schema import Model

MAX_TIERS = 50
"""Far above any real tariff. A step or a falling rate takes one binary variable in the planner."""
STEP_MARGIN_KW = 0.005
"""A demand exactly on a threshold pays the higher step, so a solver has to stay this far below it."""

_Size = Annotated[float, Field(ge=0, le=1e12, strict=True)]


class Tier(Model):
    """From `from_kw` until the next tier, each kW costs `per_kw`. Reaching the tier costs `step` once."""

    from_kw: _Size = 0
    per_kw: _Size = 0
    step: _Size = 0


def _rising(tiers: tuple[Tier, ...]) -> tuple[Tier, ...]:
    if any(low.from_kw >= high.from_kw for low, high in itertools.pairwise(tiers)):
        raise ValueError("should be in rising order of from_kw")
    return tiers


Tiers = Annotated[tuple[Tier, ...], Field(min_length=1, max_length=MAX_TIERS + 1), AfterValidator(_rising)]


class Segment(NamedTuple):
    """A range of demand in which the price is linear. Entering it costs `step`."""

    width_kw: float
    per_kw: float
    step: float


def peak_cost(tiers: Sequence[Tier], demand_kw: float) -> float:
    # Rounded, so that a sum's last binary digit cannot put a demand under a threshold that it is on.
    demand_kw = round(demand_kw, 9)
    ends_kw = [*(each.from_kw for each in tiers[1:]), math.inf]
    return sum(
        tier.step + tier.per_kw * (min(demand_kw, end_kw) - tier.from_kw)
        for tier, end_kw in zip(tiers, ends_kw, strict=True)
        if demand_kw >= tier.from_kw
    )


def mean_of_highest(peaks_kw: Iterable[float], days: int) -> float:
    """The mean of the highest daily peaks. Days that are still missing count as zero."""
    return sum(sorted(peaks_kw, reverse=True)[:days]) / days


def segments_above(tiers: Sequence[Tier], paid_kw: float, highest_kw: float) -> list[Segment]:
    """The price from a demand that is already paid for up to `highest_kw`. There is at least one segment."""
    reached = [each for each in tiers if each.from_kw <= round(paid_kw, 9)]
    starts = [(paid_kw, reached[-1].per_kw if reached else 0.0, 0.0)]
    for tier in tiers[len(reached) :]:
        start_kw = max(starts[-1][0], tier.from_kw - STEP_MARGIN_KW * bool(tier.step))
        if start_kw < highest_kw:
            starts.append((start_kw, tier.per_kw, tier.step))
    ends_kw = [*(each[0] for each in starts[1:]), max(highest_kw, paid_kw)]
    return [Segment(end - start, *price) for (start, *price), end in zip(starts, ends_kw, strict=True)]


def is_convex(segments: Sequence[Segment]) -> bool:
    """Whether a linear programme fills the segments in their order by itself, with no binary variable."""
    return all(not high.step and high.per_kw >= low.per_kw for low, high in itertools.pairwise(segments))


def same_cost_up_to_kw(tiers: Sequence[Tier], demand_kw: float) -> float:
    """The highest demand that costs no more than `demand_kw`. It is infinite above the last step."""
    for segment in segments_above(tiers, demand_kw, math.inf):
        if segment.per_kw or segment.step:
            break
        demand_kw += segment.width_kw
    return demand_kw
