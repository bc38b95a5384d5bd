"""The base class of the PV, wind and load forecasts.

Each is what is usual at that time, plus how far from usual things are now, which fades as it looks ahead.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from controller.forecast.power.history import BIN_S, BINS_PER_DAY, PowerHistory
from controller.series.series import HOUR_S, Floats, Series, regroup
from controller.site.forecasts import MAX_FORECAST_KW

LAST_DAY_AGES_S = np.arange(BINS_PER_DAY, 0, -1.0) * BIN_S
"""How long ago each quarter-hour of the last day began, the oldest first."""

_CALIBRATION_BINS = 14 * BINS_PER_DAY
_FEED_ERROR_DECAY_H = 1
_CURTAILED_DECAY_H = 0.5
"""Decay times in hours, for a feed's present error and for the lower bound from a curtailed reading."""


def fading(age_s: Floats, hours: float) -> Floats:
    return np.exp(np.maximum(age_s, 0) / (-hours * HOUR_S))


class PowerForecast(ABC):
    """The forecast of one power. One thread may read it while another calls `set_forecast`."""

    def __init__(self, history: PowerHistory, lowest_kw: float, highest_kw: float) -> None:
        self.history = history
        self._lowest_kw, self._highest_kw = lowest_kw, highest_kw
        self._given = Series()
        self._from_weather = Series()
        self._curtailed = (-math.inf, 0.0)

    def observe_curtailed(self, time: float, kw: float) -> None:
        """Such a reading says only that at least this much is there, so it is kept out of the history."""
        if math.isfinite(kw):
            self._curtailed = (time, kw)

    def set_forecast(self, series: Series, from_weather: bool) -> None:
        # A cache may hold any number from before there was a limit.
        series = series.within(MAX_FORECAST_KW)
        if from_weather:
            self._from_weather = self._from_weather.rolled_forward(series)
        else:
            self._given = self._given.rolled_forward(series)

    def kw(self, now: float, edges: Floats) -> Floats:
        """The mean power between `edges`, which lie at most a quarter-hour apart."""
        # Read once, as another thread may replace them.
        weather_kw, power_kw = self._from_weather, self._given
        cuts = power_kw.cut(edges) if len(power_kw) else edges
        middles = (cuts[:-1] + cuts[1:]) / 2
        kw = self._own_kw(now, middles)
        for series, from_weather in ((weather_kw, True), (power_kw, False)):
            if len(series):
                gain = self._gain(now, series) if from_weather else 1.0
                given = series.sample(middles) * gain
                if (then := series.at(self.history.latest_time)) is not None:
                    given = self._corrected(
                        given, then * gain, middles - self.history.latest_time, from_weather
                    )
                kw = np.where(np.isnan(given), kw, given)
        time, at_least_kw = self._curtailed
        if time > self.history.latest_time and abs(now - time) < BIN_S:
            kw = kw + np.maximum(at_least_kw - kw, 0) * fading(middles - time - BIN_S, _CURTAILED_DECAY_H)
        kw = kw.clip(self._lowest_kw, self._highest_kw)
        return kw if len(cuts) == len(edges) else regroup(cuts, kw, edges)

    @abstractmethod
    def _own_kw(self, now: float, times: Floats) -> Floats:
        """From the site's own past alone."""

    def _corrected(
        self, given_kw: Floats, given_then_kw: float, ages_s: Floats, from_weather: bool
    ) -> Floats:
        """A given forecast, moved toward the latest reading, for whose time it said `given_then_kw`."""
        return given_kw + (self.history.latest_kw - given_then_kw) * fading(ages_s, _FEED_ERROR_DECAY_H)

    def _gain(self, now: float, weather_kw: Series) -> float:
        """The ratio of measured power to power from the weather forecast. It covers shade, dirt and
        shelter."""
        present = int(now // BIN_S)
        predicted = weather_kw.sample((np.arange(present - _CALIBRATION_BINS, present) + 0.5) * BIN_S)
        measured = self.history.before(present, _CALIBRATION_BINS)
        both = ~np.isnan(predicted + measured)
        # Six hours at full power, counted as if they had come true, steady the first days.
        prior_kw = 24 * self._highest_kw
        return float((measured[both].sum() + prior_kw) / (predicted[both].sum() + prior_kw))
