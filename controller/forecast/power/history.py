"""The last weeks of one measured power, in quarter-hours."""

import math
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from controller.series.series import DAY_S, Floats, Series
from controller.series.zones import to_wall

BIN_S = 900
BINS_PER_DAY = DAY_S // BIN_S
DAYS_KEPT = 57
"""Eight weeks, and today."""

Bins = NDArray[np.int64]
"""Quarter-hours, counted from 1970."""

_SIZE = DAYS_KEPT * BINS_PER_DAY
_SMOOTHING_S = 300
"""The time constant of `latest_kw`, so that one passing cloud does not move the forecast."""


class PowerHistory:
    """A ring buffer of mean powers. Each entry stores its own time, so a clock step cannot misplace it."""

    def __init__(self, zone: ZoneInfo | None = None) -> None:
        """With a zone, quarter-hours are counted on its wall clock."""
        self._zone = zone
        self._bins = np.full(_SIZE, -1)
        self._kw = np.zeros(_SIZE)
        self._open_bin = -1
        self._sum_kw = 0.0
        self._count = 0
        self.latest_time = -math.inf
        self.latest_kw = 0.0
        """Smoothed over a few minutes."""

    def bins(self, times: Floats) -> Bins:
        return ((to_wall(self._zone, times) if self._zone else times) // BIN_S).astype(np.int64)

    def observe(self, time: float, kw: float) -> None:
        if not math.isfinite(kw):
            return
        if (bin_ := int(time // BIN_S)) != self._open_bin:
            self._close()
            self._open_bin = bin_
        self._sum_kw += kw
        self._count += 1
        self.latest_kw += (kw - self.latest_kw) * -math.expm1(-abs(time - self.latest_time) / _SMOOTHING_S)
        self.latest_time = time

    def learn(self, series: Series) -> None:
        if not len(series):
            return
        end = series.ends[-1] if math.isfinite(series.ends[-1]) else series.starts[-1] + BIN_S
        edges = (math.ceil(end / BIN_S) + np.arange(8.0 - _SIZE, 1)) * BIN_S
        self._store(edges[:-1], series.means(edges))
        if end - BIN_S / 2 > self.latest_time:
            self.latest_time, self.latest_kw = end - BIN_S / 2, float(series.values[-1])

    def before(self, end: int, count: int) -> Floats:
        """The mean power in each of `count` quarter-hours before `end`; NaN where it is unknown."""
        first = (end - count) % _SIZE
        bins, kw = (
            np.concatenate([each[first : first + count], each[: max(0, first + count - _SIZE)]])
            for each in (self._bins, self._kw)
        )
        kw[bins != np.arange(end - count, end)] = np.nan
        return kw

    def _close(self) -> None:
        if self._count:
            self._store(np.array([self._open_bin * float(BIN_S)]), np.array([self._sum_kw / self._count]))
        self._sum_kw, self._count = 0.0, 0

    def _store(self, times: Floats, kw: Floats) -> None:
        known = ~np.isnan(kw)
        bins = self.bins(times[known])
        self._bins[bins % _SIZE] = bins
        self._kw[bins % _SIZE] = kw[known]


def weighted_mean(
    values: Floats, weights: Floats | float, prior: Floats | float = 0, prior_weight: float = 1e-9
) -> Floats:
    """Down the first axis, leaving NaN out. Where nothing is known it is `prior`."""
    known = ~np.isnan(values)
    total = np.where(known, (values - prior) * weights, 0).sum(axis=0)
    mean: Floats = prior + total / ((known * weights).sum(axis=0) + prior_weight)
    return mean
