"""PV forecast by weather type, from the array's own history and any feed of irradiance.

A day's type follows from its energy compared with a clear day's. For a coming day the feed gives that energy.
Without a feed, the type is that of today so far, or else that of yesterday.
"""

import numpy as np

from controller.forecast.power.history import BIN_S, BINS_PER_DAY
from controller.forecast.power.pv import Pv
from controller.forecast.power.sky import Sky
from controller.forecast.power.weather_types import Weather, WeatherTypes
from controller.series.series import Floats, Series

_DAYS, _FEWEST_DAYS = 42, 7
_CLOUDY_FROM, _SUNNY_FROM = 0.45, 0.8
"""Of a bright day's energy."""
_KNOWN_TO_LEARN, _KNOWN_TO_CLASSIFY = 0.8, 0.1
"""Of a clear day's energy: what must be known of a day to learn from it, and to tell its type."""


class TypedPv(Pv):
    """The PV forecast of `method = "weather-types"`. With less than a week of history it acts as `Pv`."""

    def __init__(self, sky: Sky, rated_kw: float) -> None:
        super().__init__(sky, rated_kw)
        self._feed = Series()
        self._night = (int(sky.clear_kw(0, BINS_PER_DAY).argmax()) + BINS_PER_DAY // 2) % BINS_PER_DAY
        self._learnt: tuple[int, WeatherTypes] | None = None
        self._bright, self._yesterday = 1.0, Weather.CLOUDY

    def set_forecast(self, series: Series, from_weather: bool) -> None:
        if from_weather:
            self._feed = self._feed.rolled_forward(series)
        else:
            super().set_forecast(series, from_weather)

    def _own_kw(self, now: float, times: Floats) -> Floats:
        present = int(now // BIN_S)
        today = present - (present - self._night) % BINS_PER_DAY
        if (types := self._types(today)) is None:
            fed_kw = self._feed.sample(times)
            return np.where(np.isnan(fed_kw), super()._own_kw(now, times), fed_kw)

        steps = np.maximum(self.history.bins(times) - today, 0)
        so_far_kw = self.history.before(present, present - today)
        # The history closes a quarter-hour only when the next one's first reading comes.
        if now - self.history.latest_time < BIN_S:
            so_far_kw[-1:] = np.where(np.isnan(so_far_kw[-1:]), self.history.latest_kw, so_far_kw[-1:])
        weather = self._type_of(today, so_far_kw, self._bright)
        weather, days_kw = self._yesterday if weather is None else weather, []
        for day in range(int(steps.max()) // BINS_PER_DAY + 1):
            first = today + day * BINS_PER_DAY
            fed_kw = self._feed.sample((first + np.arange(BINS_PER_DAY) + 0.5) * BIN_S)
            fed = self._type_of(first, fed_kw, 1)
            weather = weather if fed is None else fed
            trend_kw = types.trend_kw(weather)
            known_kw = np.where(np.isnan(so_far_kw), trend_kw[: len(so_far_kw)], so_far_kw)
            days_kw.append(trend_kw if day else types.forecast_kw(weather, known_kw))
        return np.concatenate(days_kw)[steps]

    def _types(self, today: int) -> WeatherTypes | None:
        """Learnt once a day."""
        if self._learnt is None or self._learnt[0] != today:
            size = _DAYS * BINS_PER_DAY
            days_kw = self.history.before(today, size).reshape(_DAYS, -1)
            clear_kw = self._sky.clear_kw(today - size, size).reshape(_DAYS, -1)
            clearness = np.array(
                [_clearness(*each, _KNOWN_TO_LEARN) for each in zip(days_kw, clear_kw, strict=True)]
            )
            if (is_whole := ~np.isnan(clearness)).sum() < _FEWEST_DAYS:
                return None
            self._bright = max(float(np.quantile(clearness[is_whole], 0.9)), 1e-3)
            types = [_weather(each / self._bright) for each in clearness[is_whole]]
            filled_kw = np.where(np.isnan(days_kw), clearness[:, None] * clear_kw, days_kw)
            self._learnt, self._yesterday = (today, WeatherTypes(filled_kw[is_whole], types)), types[-1]
        return self._learnt[1]

    def _type_of(self, first: int, power_kw: Floats, bright: float) -> Weather | None:
        day_kw = np.pad(power_kw, (0, BINS_PER_DAY - len(power_kw)), constant_values=np.nan)
        clearness = _clearness(day_kw, self._sky.clear_kw(first, BINS_PER_DAY), _KNOWN_TO_CLASSIFY)
        return None if np.isnan(clearness) else _weather(clearness / bright)


def _clearness(day_kw: Floats, clear_kw: Floats, known_share: float) -> float:
    """NaN where too little of the day is known."""
    known = ~np.isnan(day_kw)
    if clear_kw[known].sum() <= known_share * clear_kw.sum():
        return np.nan
    return float(day_kw[known].sum() / clear_kw[known].sum())


def _weather(brightness: float) -> Weather:
    return Weather(int(brightness >= _CLOUDY_FROM) + int(brightness >= _SUNNY_FROM))
