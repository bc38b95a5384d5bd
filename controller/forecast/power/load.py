"""The site's other load, learned by kind of day and time on the wall clock."""

import math

import numpy as np

from controller.forecast.power.history import BINS_PER_DAY, DAYS_KEPT, Bins, PowerHistory, weighted_mean
from controller.forecast.power.model import LAST_DAY_AGES_S, PowerForecast, fading
from controller.series.series import DAY_S, Floats
from controller.site.model import Site
from controller.tariff.calendar import SATURDAY, SUNDAY, Calendar

_DAY_WEIGHTS = 0.9 ** np.arange(DAYS_KEPT - 1, -1, -1)
_LIKE_DAY = 0.5
"""The weight of a Tuesday in the forecast for a Monday, where a Monday has 1."""
_UNLIKE_DAY = 0.04
"""The weight of a Sunday in the forecast for a Monday."""

_RECENT = fading(LAST_DAY_AGES_S, 8)
_SLOW_SHARE, _SLOW_DECAY_H = 0.7, 72
_FAST_DECAY_H = 3.5
"""Decay times in hours: slow for a share of the last day's deviation, fast for the latest reading's."""


class LoadForecast(PowerForecast):
    """Forecast of other load: the mean of similar days, plus the present deviation, which decays."""

    def __init__(self, site: Site) -> None:
        super().__init__(PowerHistory(site.zone), -math.inf, math.inf)
        self._calendar = Calendar(site.tariff)
        self._unmeasured_kw = site.grid.reserve_kw or 0.0

    def _own_kw(self, now: float, times: Floats) -> Floats:
        history = self.history
        if history.latest_time == -math.inf:
            return np.full(len(times), self._unmeasured_kw)
        asked = history.bins(np.append(times, [history.latest_time, now]))
        present = int(asked[-1])
        usual = self._usual_kw(np.append(np.arange(present - BINS_PER_DAY, present), asked[:-1]), present)
        usual_last_day, usual_ahead, usual_latest = usual[:BINS_PER_DAY], usual[BINS_PER_DAY:-1], usual[-1]

        last_day = history.before(present, BINS_PER_DAY)
        ages_s = times - history.latest_time
        passing = fading(ages_s, _FAST_DECAY_H)
        lasting_kw = _SLOW_SHARE * weighted_mean(last_day - usual_last_day, _RECENT, 0, prior_weight=1)
        passing_kw = 0 if math.isnan(usual_latest) else history.latest_kw - usual_latest - lasting_kw
        kw = usual_ahead + lasting_kw * fading(ages_s, _SLOW_DECAY_H) + passing_kw * passing

        # For a time of day that has never been seen: the latest reading, and then the mean so far.
        mean_kw = weighted_mean(last_day, _RECENT, history.latest_kw)
        kw = np.where(np.isnan(kw), mean_kw + (history.latest_kw - mean_kw) * passing, kw)
        # A building that has never fed in will not start to.
        return np.maximum(kw, np.fmin.reduce(usual, initial=min(0, history.latest_kw)))

    def _usual_kw(self, bins: Bins, present: int) -> Floats:
        """From the days before each quarter-hour's own; NaN where there is none."""
        today, passed = divmod(present, BINS_PER_DAY)
        past_days = np.arange(today - DAYS_KEPT + 1, today + 1)
        past = self.history.before((today + 1) * BINS_PER_DAY, DAYS_KEPT * BINS_PER_DAY).reshape(
            DAYS_KEPT, -1
        )
        past[-1, passed:] = np.nan

        days, rows = np.unique(bins // BINS_PER_DAY, return_inverse=True)
        # A holiday counts as a Sunday.
        kinds = np.minimum(self._calendar.kinds(np.append(days, past_days).astype(float) * DAY_S), SUNDAY)
        kind, past_kind = kinds[: len(days), None], kinds[len(days) :]
        similarity = np.where((kind >= SATURDAY) == (past_kind >= SATURDAY), _LIKE_DAY, _UNLIKE_DAY)
        weights = np.where(kind == past_kind, 1, similarity) * _DAY_WEIGHTS * (past_days < days[:, None])
        known = ~np.isnan(past)
        with np.errstate(invalid="ignore"):
            usual: Floats = weights @ np.where(known, past, 0) / (weights @ known)
        return usual[rows, bins % BINS_PER_DAY]
