"""Forecast of a parked car's energy need and departure, by nearest neighbours among past stays.

The evidence is the earlier stays most like this one. Regulars tend to type the same each day, so the
nearest few are often the same driver's, though no driver is identified.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.forecast.ev.stays import LAST_TIME, StatedRequest, StayHistory, spans_days
from controller.need_forecast import NeedForecast
from controller.series.series import DAY_S, HOUR_S, Floats
from controller.series.zones import to_wall
from controller.tariff.calendar import SATURDAY

FEWEST_STAYS, FEWEST_DAYS = 20, 6
"""A stated request is used unchanged until this many comparable stays, over this many days, are known."""
_NEIGHBOURS = 200
"""Past stays that are compared: enough to show an outcome that has a chance of a few percent."""
_NEAREST = 4
"""Weights fall as 1 / (rank + this): the nearest say what is likely, and the many what is possible."""
_STATED_WEIGHT = 4
"""The stated request counts as much as this many neighbours."""
# How much of each trait makes one step of distance. The first two are ratios, as logarithms.
_ENERGY_STEP, _STAY_STEP, _HOURS_STEP, _AGE_STEP_DAYS = 0.05, 0.15, 1.5, 60

_QUANTILES = np.array([0.02, 0.07, 0.2, 0.5, 1.0])
"""Outcomes are pooled by how soon they need charging to begin, most finely for the soonest."""
_LEAST_HOURS = 0.25
"""A car that still draws is assumed to need this long at least. Less is not worth switching on for."""
_MORE_THAN_ASKED = 1.05
"""A car counts as having exceeded its request above this ratio, which allows for metering error."""


@dataclass(frozen=True, slots=True)
class Outcomes:
    """The departures and energies of the most similar past stays, scaled to this driver's request."""

    departures: Floats
    energies_kwh: Floats
    weights: Floats

    def need_kwh(self, share: float) -> float:
        """What is enough for this share of such drivers."""
        order = self.energies_kwh.argsort()
        covered = self.weights[order].cumsum()
        return float(self.energies_kwh[order[covered.searchsorted(share * covered[-1] * (1 - 1e-9))]])


class Progress(NamedTuple):
    """The state of a running stay, which scheduling gives to `forecast_needs`."""

    received_kwh: float
    max_kw: float
    most_kwh: float
    """The most that it may still get."""
    latest: float
    """No time after this is counted on."""
    word_departure: float
    stated_kwh: float
    """What is still to come, if the driver is right."""
    word_weight: float = _STATED_WEIGHT
    """For how many of the compared drivers this outcome counts."""


def forecast_needs(time: float, cars: Sequence[tuple[Outcomes, Progress]]) -> list[tuple[NeedForecast, ...]]:
    """For each car, given that it is still here and wants more. The most pressing outcome is first."""
    departures, energies_kwh, weights = (
        np.array([getattr(each, name) for each, _ in cars])
        for name in ("departures", "energies_kwh", "weights")
    )
    progress = np.array([each for _, each in cars]).T[:, :, None]
    received_kwh, max_kw, most_kwh, latest, word_departure, stated_kwh, word_weight = progress
    word_weight /= np.count_nonzero(weights, axis=1, keepdims=True)
    weights = np.hstack([weights * (departures > time) * (energies_kwh > received_kwh), word_weight])
    weights /= weights.sum(axis=1, keepdims=True)
    hours = np.maximum(np.minimum(np.hstack([departures, word_departure]), latest) - time, 0) / HOUR_S
    needs_kwh = np.hstack([energies_kwh - received_kwh, stated_kwh]).clip(_LEAST_HOURS * max_kw, most_kwh)
    busy_hours = np.minimum(needs_kwh / max_kw, hours)

    # Each car's chances add up to one, so all the cars can be laid end to end and cut up at once.
    rows = np.arange(len(cars))[:, None]
    order = ((hours - busy_hours).argsort(axis=1, kind="stable") + rows * hours.shape[1]).ravel()
    weights, quantiles = weights.take(order), np.append(0, _QUANTILES)
    reached, chances = np.append(0, weights.cumsum()), np.diff(quantiles)
    mean_hours, mean_busy_hours = (
        np.diff(np.interp(rows + quantiles, reached, np.append(0, (each.take(order) * weights).cumsum())))
        / chances
        for each in (hours, busy_hours)
    )
    leaving, needing = (time + HOUR_S * mean_hours).round(), (max_kw * mean_busy_hours).round(4)
    return [
        tuple(map(NeedForecast, *pair, chances.tolist()))
        for pair in zip(leaving.tolist(), needing.tolist(), strict=True)
    ]


def outcomes(stays: StayHistory, request: StatedRequest) -> Outcomes | None:
    """None while too little is known."""
    if not 0 <= request.arrival < LAST_TIME:
        return None
    asked_kwh, stated_hours = request.asked_kwh, request.stated_hours
    alike = np.flatnonzero(
        (np.isnan(stays.asked_kwh) == math.isnan(asked_kwh))
        & (np.isnan(stays.stated_hours) == math.isnan(stated_hours))
    )
    if len(alike) < FEWEST_STAYS or not spans_days(stays.arrival[alike], FEWEST_DAYS):
        return None
    energy_ratio = np.nan_to_num(asked_kwh / stays.asked_kwh[alike], nan=1)
    stay_ratio = np.nan_to_num(stated_hours / stays.stated_hours[alike], nan=1)

    wall = to_wall(stays.zone, np.array([request.arrival]))
    apart_hours = abs((stays.wall[alike] - wall + DAY_S / 2) % DAY_S - DAY_S / 2) / HOUR_S
    distance = (
        np.log1p(abs(np.log(energy_ratio)) / _ENERGY_STEP)
        + np.log1p(abs(np.log(stay_ratio)) / _STAY_STEP)
        + apart_hours / _HOURS_STEP
        + ((stays.kind[alike] >= SATURDAY) != (stays.kinds(wall) >= SATURDAY))
        + abs(request.arrival - stays.arrival[alike]) / DAY_S / _AGE_STEP_DAYS
    )
    nearest = np.argpartition(distance, min(_NEIGHBOURS, len(alike)) - 1)[:_NEIGHBOURS]
    nearest = nearest[distance[nearest].argsort(kind="stable")]
    # Places that are left over have no weight.
    weights = (np.arange(_NEIGHBOURS) < len(nearest)) / (np.arange(_NEIGHBOURS) + _NEAREST)
    nearest = np.resize(nearest, _NEIGHBOURS)
    return Outcomes(
        request.arrival + HOUR_S * stays.hours[alike[nearest]] * stay_ratio[nearest],
        stays.need_kwh[alike[nearest]] * energy_ratio[nearest],
        weights / weights.sum(),
    )


def take_more_than_asked(stays: StayHistory) -> bool:
    """Whether what drivers type here is an estimate that some outgrow, rather than a limit."""
    more = int(np.count_nonzero(stays.need_kwh > _MORE_THAN_ASKED * stays.asked_kwh + 0.5))
    return more >= max(3, math.ceil(np.count_nonzero(stays.asked_kwh > 0) / 200))
