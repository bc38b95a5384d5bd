"""PV: the clear sky, corrected by what the last weeks brought at each time of day."""

import math

import numpy as np

from controller.forecast.power.history import BIN_S, BINS_PER_DAY, PowerHistory, weighted_mean
from controller.forecast.power.model import LAST_DAY_AGES_S, PowerForecast, fading
from controller.forecast.power.sky import Sky
from controller.series.series import Floats

_DAYS = 28
_DAY_WEIGHTS = 0.9 ** np.arange(_DAYS, 0, -1, dtype=np.float64)[:, None]
_TIMES_OF_DAY = np.arange(BINS_PER_DAY)
_USUAL_CLEARNESS, _CLEAR_SKY_WEIGHT = 0.7, 0.3
"""What is expected with no history, and how many days of history that is worth."""
_DIM = 0.05
"""Ratios between powers below this share of the rating are noise."""

_RECENT = fading(LAST_DAY_AGES_S, 8)
_SLOW_SHARE, _SLOW_DECAY_H = 0.5, 36
_FAST_DECAY_H = 4
"""Decay times in hours: slow for a share of the last day's deviation, fast for the latest reading's."""
_LOW_SUN = 0.3
"""A reading tells less about the clouds while the sun gives less than this share of its peak."""


class Pv(PowerForecast):
    """The default PV forecast: clear-sky power, scaled by the array's history and its latest readings."""

    def __init__(self, sky: Sky, rated_kw: float) -> None:
        super().__init__(PowerHistory(), 0, rated_kw)
        self._sky = sky
        self._dim_kw = _DIM * rated_kw

    def _corrected(
        self, given_kw: Floats, given_then_kw: float, ages_s: Floats, from_weather: bool
    ) -> Floats:
        # An error goes down with the sun.
        daylight = np.minimum(given_kw / max(given_then_kw, self._dim_kw), 1)
        return (
            given_kw
            + (super()._corrected(given_kw, given_then_kw, ages_s, from_weather) - given_kw) * daylight
        )

    def _own_kw(self, now: float, times: Floats) -> Floats:
        history = self.history
        present = int(now // BIN_S)
        measured = history.before(present, _DAYS * BINS_PER_DAY).reshape(_DAYS, -1)
        usual, bright = self._coming_day_kw(present, measured)
        ahead = (history.bins(times) - present) % BINS_PER_DAY
        peak_kw = max(float(bright.max()), self._dim_kw / 10)
        if history.latest_time == -math.inf:
            return usual[ahead]

        known = ~np.isnan(measured[-1])
        surplus = ((measured[-1] - usual) * _RECENT)[known].sum() / (
            (bright * _RECENT)[known].sum() + 0.2 * peak_kw
        )
        lasting = _SLOW_SHARE * surplus

        # The latest reading is some minutes old, and the sun has moved since.
        earlier, part = divmod(history.latest_time / BIN_S - 0.5 - present, 1)
        pair = int(earlier) % BINS_PER_DAY, int(earlier + 1) % BINS_PER_DAY
        usual_then, bright_then = (
            each[pair[0]] * (1 - part) + each[pair[1]] * part for each in (usual, bright)
        )
        passing = (
            (history.latest_kw - usual_then - lasting * bright_then)
            * (1 + _LOW_SUN)
            / (bright_then + _LOW_SUN * peak_kw)
        )

        ages_s = times - history.latest_time
        still = fading(ages_s, _FAST_DECAY_H)
        kw: Floats = usual[ahead] + bright[ahead] * (
            lasting * fading(ages_s, _SLOW_DECAY_H) + passing * still
        )
        kw = np.minimum(kw, 1.1 * bright[ahead] + max(history.latest_kw - bright_then, 0) * still)
        # Power while our sun is down, with no history to explain it: the place is wrong, so persistence.
        if history.latest_kw > self._dim_kw > 2 * bright_then:
            kw = np.maximum(kw, history.latest_kw * fading(ages_s, 1))
        return kw

    def _coming_day_kw(self, present: int, measured: Floats) -> tuple[Floats, Floats]:
        """The usual power, and that of a bright day, for each quarter-hour from the present one."""
        clear_days = self._sky.clear_kw(present - measured.size, measured.size + BINS_PER_DAY).reshape(
            _DAYS + 1, -1
        )
        clear_then, clear = clear_days[:-1], clear_days[-1]
        known = ~np.isnan(measured)
        produced = np.fmax(measured, 0)

        # Power at night means that the array is not where we think, and then only its history counts.
        in_daylight = (produced[clear_then > 0].sum() + self._dim_kw) / (produced.sum() + self._dim_kw)
        trust = min(max((in_daylight - 0.8) / 0.15, 0), 1)
        sunny = known & (clear_then > 0.2 * clear.max() + 1e-9)
        ratios = np.append(measured[sunny] / clear_then[sunny], np.ones(4))
        high = int(0.9 * len(ratios))
        clear_kw = trust * min(np.partition(ratios, high)[high], 1.5) * clear

        # Each past day, moved to this season.
        past = measured * (1 + trust * (clear - clear_then) / (clear_then + self._dim_kw))
        counts = known.sum(axis=0)
        high_kw = np.fmax(np.sort(past, axis=0)[np.ceil(0.8 * (counts - 1)).astype(int), _TIMES_OF_DAY], 0)
        bright = high_kw + np.maximum(clear_kw - high_kw, 0) * 0.6**counts

        # A gap within a day is taken for curtailment, and so for sun; else only dull days would be left.
        gaps = ~known & known.any(axis=1, keepdims=True)
        gaps.flat[: known.argmax()] = False
        past = np.where(gaps, np.maximum(high_kw, clear_kw), past)
        mean = weighted_mean(
            past, _DAY_WEIGHTS, _USUAL_CLEARNESS * clear_kw, _CLEAR_SKY_WEIGHT * trust + 1e-9
        )
        # Half way to the median, since a few dark days pull the mean below most days.
        fortnight = np.sort(past[-14:], axis=0)
        counts = (~np.isnan(fortnight)).sum(axis=0)
        usual = np.where(counts > 2, (mean + fortnight[counts // 2, _TIMES_OF_DAY]) / 2, mean).clip(0)
        return usual, np.maximum(bright, usual)
