"""Wind: a power curve on forecast wind, or else persistence."""

import numpy as np

from controller.forecast.power.history import BIN_S, BINS_PER_DAY, PowerHistory, weighted_mean
from controller.forecast.power.model import PowerForecast, fading
from controller.series.series import Floats, Series
from controller.site.equipment import Generator

_CUT_IN_M_S, _RATED_M_S, _CUT_OUT_M_S = 3, 12, 25
"""A typical turbine, for a site file that gives no `power_curve`."""
_SHEAR_EXPONENT = 1 / 7
"""The usual power law for wind speed against height over open land."""
# A forecast speed is uncertain and the curve is far from straight, so power is averaged around it.
_SPREAD = np.array([0.7, 0.88, 1, 1.12, 1.3])[:, None]
_DECAY_TO_MEAN_H = 14
_DECAY_TO_WEATHER_H = 6


class Wind(PowerForecast):
    """A turbine's forecast. Without a feed, the latest reading decays toward the mean of four weeks."""

    def __init__(self, rated_kw: float) -> None:
        super().__init__(PowerHistory(), 0, rated_kw)

    def _own_kw(self, now: float, times: Floats) -> Floats:
        history = self.history
        mean_kw = weighted_mean(history.before(int(now // BIN_S), 28 * BINS_PER_DAY), 1.0, history.latest_kw)
        return mean_kw + (history.latest_kw - mean_kw) * fading(times - history.latest_time, _DECAY_TO_MEAN_H)

    def _corrected(
        self, given_kw: Floats, given_then_kw: float, ages_s: Floats, from_weather: bool
    ) -> Floats:
        if not from_weather:
            return super()._corrected(given_kw, given_then_kw, ages_s, from_weather)
        # A weather model can be hours early or late, so at first the reading is the better guide.
        return given_kw + (self.history.latest_kw - given_kw) * fading(ages_s, _DECAY_TO_WEATHER_H)


def turbine_kw(generator: Generator, wind_m_s: Series, height_m: float | None) -> Series:
    """`height_m` is that of the forecast; by default the hub's."""
    hub_m = generator.forecast.hub_height_m
    at_hub = wind_m_s.values * (hub_m / (height_m or hub_m)) ** _SHEAR_EXPONENT
    if generator.forecast.power_curve:
        speeds, kw = np.array(generator.forecast.power_curve).T
    else:
        speeds = np.arange(_CUT_IN_M_S, _CUT_OUT_M_S + 1.0)
        kw = generator.rated_kw * ((speeds**3 - _CUT_IN_M_S**3) / (_RATED_M_S**3 - _CUT_IN_M_S**3)).clip(
            max=1
        )
    return Series(wind_m_s.starts, wind_m_s.ends, np.interp(at_hub * _SPREAD, speeds, kw, 0, 0).mean(axis=0))
