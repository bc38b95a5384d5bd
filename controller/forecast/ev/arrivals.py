"""Forecast of the cars that will arrive, from past arrivals by weekday and hour."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from controller.forecast.ev.stays import StayHistory
from controller.series.series import DAY_S, HOUR_S, Floats
from controller.series.zones import to_wall
from controller.tariff.calendar import SATURDAY

DAYS = 56
"""Days of history that are used: eight of each weekday."""
_FADE_PER_DAY = 0.95
"""Each day counts this share of the day after it, so that the forecast follows changing habits."""
_LIKE_DAY, _UNLIKE_DAY = 0.25, 0.002
"""The weights of a Tuesday and of a Sunday in the forecast for a Monday, where a Monday has 1."""
_LOW_LAXITY_HOURS = 2.0
"""Cars with less time than this to spare are pooled apart from the others."""
_FEWEST_CARS = 0.2
"""A pool with fewer expected cars is left out, to keep the problem small."""
_LONGEST_HOURS = 48.0
"""A longer stay is cut to this, so that it does not dominate its pool's mean departure."""


@dataclass(frozen=True, slots=True)
class Pool:
    """Cars that are expected at about the same time, which the planner treats as one vehicle."""

    arrival: float
    departure: float
    cars: float
    energy_kwh: float
    max_kw: float


def expected_arrivals(
    stays: StayHistory, now: float, start: float, end: float, parked_since: Collection[float] = ()
) -> list[Pool]:
    """Those from `start` until `end`. `parked_since` holds the arrivals of the stays that are not over."""
    now_wall, start_wall = to_wall(stays.zone, np.array([now, start])).tolist()
    today = now_wall // DAY_S
    day, of_day_s = np.divmod(stays.wall, DAY_S)
    known = np.flatnonzero((day < today) & (day >= today - DAYS))
    if not len(known):
        return []
    past_days = np.arange(day[known].min(), today)
    past_kinds, its_day = stays.kinds(past_days * DAY_S), (day[known] - past_days[0]).astype(np.intp)

    pools = []
    for coming in np.arange(today, (start_wall + end - start) // DAY_S + 1).tolist():
        kind = stays.kinds(np.array([coming * DAY_S]))
        similarity = np.where((past_kinds >= SATURDAY) == (kind >= SATURDAY), _LIKE_DAY, _UNLIKE_DAY)
        day_weights = np.where(past_kinds == kind, 1, similarity) * _FADE_PER_DAY ** (today - past_days)
        weights = (day_weights / day_weights.sum())[its_day]
        if coming == today:
            midnight = now - now_wall % DAY_S
            seen = np.count_nonzero(day == today) + sum(each >= midnight for each in parked_since)
            weights *= _ratio_to_usual(int(seen), weights, of_day_s[known] < now_wall % DAY_S)
        ahead_s = coming * DAY_S + of_day_s[known] - start_wall
        within = (ahead_s >= 0) & (ahead_s < end - start)
        pools += _pooled(stays, known[within], weights[within], start, ahead_s[within])
    return pools


def _ratio_to_usual(seen: int, weights: Floats, is_earlier: np.ndarray) -> float:
    """Today against the usual, which is how a holiday that is in no calendar shows."""
    prior_cars = 2 + weights.sum() / 4
    return float((seen + prior_cars) / (weights[is_earlier].sum() + prior_cars))


def _pooled(
    stays: StayHistory, chosen: np.ndarray, weights: Floats, start: float, ahead_s: Floats
) -> list[Pool]:
    need_kwh, max_kw = stays.need_kwh[chosen], stays.max_kw[chosen]
    hours = np.minimum(stays.hours[chosen], _LONGEST_HOURS)
    # Hour by hour at first, and more coarsely further ahead.
    period = np.floor(3 * np.log1p(ahead_s / HOUR_S / 2.5)).astype(np.intp)
    pool = 2 * period + (hours - need_kwh / max_kw < _LOW_LAXITY_HOURS)
    energies_kwh = weights * need_kwh
    totals = (
        np.bincount(pool, each).tolist()
        for each in (weights, energies_kwh, weights * max_kw, energies_kwh * ahead_s, energies_kwh * hours)
    )
    return [
        Pool(start + ahead / kwh, start + (ahead + HOUR_S * stay) / kwh, cars, kwh, kw)
        for cars, kwh, kw, ahead, stay in zip(*totals, strict=True)
        if cars >= _FEWEST_CARS and kwh > 0
    ]
