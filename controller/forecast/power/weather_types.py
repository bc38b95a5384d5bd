"""PV by type of weather, as Jiang and Zhen forecast it.

The day is expected to go like the mean of earlier days of its type. For the next hours, a support vector
machine for that type corrects this trend by the latest readings.
"""

from enum import IntEnum

import numpy as np
from sklearn.svm import SVR

from controller.series.series import Floats

SHORT_TERM_H = 3
_MOST_SAMPLES = 600
"""Fitting takes time as their square."""
_DIM = 0.02
"""Of the highest power seen: below this it is night."""


class Weather(IntEnum):
    """The type of a day, by its energy compared with a bright day's."""

    RAINY = 0
    CLOUDY = 1
    SUNNY = 2


class WeatherTypes:
    """A mean day and a support vector regression for each type of weather, fitted on past days."""

    def __init__(self, days_kw: Floats, types: list[Weather]) -> None:
        """`days_kw` has a row for each past day of this season, from one night to the next."""
        self._peak_kw = max(float(days_kw.max()), 1e-9)
        self._days, self._types = days_kw / self._peak_kw, np.array(types)
        self._steps_ahead = max(SHORT_TERM_H * days_kw.shape[1] // 24, 1)
        self._machines: dict[Weather, SVR | None] = {}

    def trend_kw(self, weather: Weather) -> Floats:
        return np.asarray(self._like(weather).mean(axis=0) * self._peak_kw)

    def forecast_kw(self, weather: Weather, so_far_kw: Floats) -> Floats:
        """The whole day, of which the first steps are known."""
        trend, known = self.trend_kw(weather) / self._peak_kw, len(so_far_kw)
        day = np.concatenate([so_far_kw / self._peak_kw, trend[known:]])
        steps = np.arange(known, min(known + self._steps_ahead, len(day)))
        steps = steps[trend[steps] > _DIM]
        if known and len(steps) and (machine := self._machine(weather)):
            errors = np.tile(day - trend, (len(steps), 1))
            day[steps] += machine.predict(
                self._features(trend, errors, np.full(len(steps), known - 1), steps)
            )
        return np.asarray(np.maximum(day, 0) * self._peak_kw)

    def _like(self, weather: Weather) -> Floats:
        """The days of this type, or of the nearest type that has been seen."""
        distance = np.abs(self._types - weather)
        return np.asarray(self._days[distance == distance.min()])

    def _machine(self, weather: Weather) -> SVR | None:
        if weather not in self._machines:
            days = self._like(weather)
            trend = days.mean(axis=0)
            day, step, lead = np.indices((*days.shape, self._steps_ahead)).reshape(3, -1)
            usable = np.flatnonzero((trend[step] > _DIM) & (step > lead))
            chosen = np.random.default_rng(0).permutation(usable)[:_MOST_SAMPLES]
            day, step, latest, errors = day[chosen], step[chosen], (step - lead - 1)[chosen], days - trend
            machine = SVR(C=0.3, epsilon=0.01, gamma=1.0)
            features = self._features(trend, errors[day], latest, step)
            self._machines[weather] = machine.fit(features, errors[day, step]) if len(chosen) else None
        return self._machines[weather]

    def _features(self, trend: Floats, errors: Floats, latest: np.ndarray, step: np.ndarray) -> Floats:
        """A row for each forecast of `step` made after `latest`, with that day's row of `errors`."""
        rows = np.arange(len(step))
        so_far = np.cumsum(errors, axis=1)[rows, latest] / (np.cumsum(trend)[latest] + 0.5)
        lead = (step - latest) / self._steps_ahead
        return np.column_stack([trend[step], trend[latest], 2 * errors[rows, latest], so_far, lead / 2])
