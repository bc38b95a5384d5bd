"""`Series`, a step function of time, which holds every price, power and forecast."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

HOUR_S = 3600
DAY_S = 86_400

_HISTORY_S = 70 * DAY_S
"""New values may start 31 days ahead, and estimates and the month's cost look up to 31 days back from now."""
_HISTORY_STEPS = 110_000
"""Enough for that much history in steps of one minute."""


@dataclass(frozen=True, slots=True, eq=False, init=False)
class Series:
    """`values[n]` holds from `starts[n]` until `ends[n]`, in UTC seconds. Between steps it is unknown.

    The last end may be infinite: until further notice.
    """

    starts: Floats
    ends: Floats
    values: Floats

    def __init__(self, starts: ArrayLike = (), ends: ArrayLike = (), values: ArrayLike = ()) -> None:
        """Steps must be in order and must not overlap. One whose value is NaN becomes a gap."""
        columns = [np.asarray(each, dtype=np.float64) for each in (starts, ends, values)]
        if any(each.ndim != 1 or each.shape != columns[0].shape for each in columns):
            raise ValueError("starts, ends and values must be of one length")
        known = np.isfinite(columns[2])
        for name, column in zip(("starts", "ends", "values"), columns, strict=True):
            kept = column[known]
            kept.flags.writeable = False
            object.__setattr__(self, name, kept)
        if not ((self.starts < self.ends).all() and (self.ends[:-1] <= self.starts[1:]).all()):
            raise ValueError("steps must have a length, be in time order and not overlap")

    @classmethod
    def between(cls, edges: ArrayLike, values: ArrayLike) -> Self:
        edges = np.asarray(edges, dtype=np.float64)
        return cls(edges[:-1], edges[1:], values)

    def __len__(self) -> int:
        return len(self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Series) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in ("starts", "ends", "values")
        )

    def at(self, time: float) -> float | None:
        step = self.ends.searchsorted(time, "right")
        return float(self.values[step]) if step < len(self) and self.starts[step] <= time else None

    def sample(self, times: Floats) -> Floats:
        """The value at each time; NaN where it is unknown."""
        if not len(self):
            return np.full(times.shape, np.nan)
        steps = np.minimum(self.ends.searchsorted(times, "right"), len(self) - 1)
        return np.where(
            (self.starts[steps] <= times) & (times < self.ends[steps]), self.values[steps], np.nan
        )

    def means(self, edges: ArrayLike) -> Floats:
        """The mean over the known part of each interval; NaN where none of it is known."""
        edges = np.asarray(edges, dtype=np.float64)
        cuts = self.cut(edges)
        return regroup(cuts, self.sample(cuts[:-1]), edges)

    def cut(self, edges: Floats) -> Floats:
        """Return `edges`, together with every moment between them at which a step starts or ends."""
        steps = self._touching(edges[0], edges[-1])
        moments = np.concatenate([edges, self.starts[steps], self.ends[steps]])
        return np.unique(moments.clip(edges[0], edges[-1]))

    def before(self, time: float) -> "Series":
        return self.during(-np.inf, time)

    def during(self, start: float, end: float) -> "Series":
        """The part from `start` until `end`; a step across either is cut there."""
        steps = self._touching(start, end) if start < end else slice(0)
        return Series(
            np.maximum(self.starts[steps], start), np.minimum(self.ends[steps], end), self.values[steps]
        )

    def scaled(self, factor: float) -> "Series":
        return Series(self.starts, self.ends, self.values * factor)

    def updated(self, newer: "Series") -> "Series":
        """Merge two series: take `newer` wherever it is known, and this series elsewhere."""
        if not len(self) or not len(newer):
            return newer if len(newer) else self
        # An old boundary inside a new step is dropped, or repeated updates would split steps without end.
        old = np.concatenate([self.starts, self.ends])
        cuts = np.unique(np.concatenate([old[np.isnan(newer.sample(old))], newer.starts, newer.ends]))
        values = newer.sample(cuts[:-1])
        return Series.between(cuts, np.where(np.isnan(values), self.sample(cuts[:-1]), values))

    def rolled_forward(self, newer: "Series") -> "Series":
        """Like `updated`, but keeps only 70 days' worth of the steps before `newer`, so memory stays flat.

        It counts known time and reads no clock, so one wrong date cannot erase the present.
        """
        if not len(newer):
            return self
        merged = self.updated(newer)
        count = int(merged.starts.searchsorted(newer.starts[0]))
        ages_s = (merged.ends[:count] - merged.starts[:count])[::-1].cumsum()
        first = max(0, count - min(int(ages_s.searchsorted(_HISTORY_S)) + 1, _HISTORY_STEPS))
        return Series(merged.starts[first:], merged.ends[first:], merged.values[first:])

    def within(self, limit: float) -> "Series":
        """A copy that is unknown wherever the value is further from zero than `limit`."""
        return Series(self.starts, self.ends, np.where(abs(self.values) <= limit, self.values, np.nan))

    def without(self, other: "Series") -> "Series":
        """A copy that is unknown wherever `other` is known."""
        cuts = np.unique(np.concatenate([self.starts, self.ends, other.starts, other.ends]))
        return Series.between(
            cuts, np.where(np.isnan(other.sample(cuts[:-1])), self.sample(cuts[:-1]), np.nan)
        )

    def _touching(self, start: float, end: float) -> slice:
        return slice(self.ends.searchsorted(start, "right"), self.starts.searchsorted(end, "left"))


def regroup(cuts: Floats, values: Floats, edges: Floats) -> Floats:
    """Average the values between `cuts` over the intervals between `edges`, leaving out NaN.

    Every edge must also be a cut.
    """
    count = len(edges) - 1
    known = ~np.isnan(values)
    owners = edges.searchsorted(cuts[:-1][known], "right") - 1
    lengths = np.diff(cuts)[known]
    totals = np.bincount(owners, lengths, count)
    # Summing the differences from one member keeps the mean of equal values exact, so equal prices tie.
    member = np.full(count, np.nan)
    member[owners] = values[known]
    shares = (values[known] - member[owners]) * lengths / totals[owners]
    member += np.bincount(owners, shares, count)
    return member
