"""What a driver will really need, and when they will really leave, given what they typed.

The evidence is the earlier stays most like this one. Regulars tend to type the same each day, so the
nearest few are often the same driver's, though no driver is identified.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.forecast.calendar import SATURDAY
from controller.forecast.stays import Stays, Word
from controller.series.series import DAY_S, HOUR_S, Floats
from controller.series.zones import to_wall

FEWEST_STAYS = 20
"""With fewer whose drivers typed the same kind of thing, a driver is taken at their word."""
_NEIGHBOURS = 200
_NEAREST = 4
"""Weights fall as 1 / (rank + this): the nearest say what is likely, and the many what is possible."""
_WORD_WEIGHT = 4
"""As if this many of the drivers who were compared had kept their word exactly."""
# How much of each trait makes one step of unlikeness. The first two are ratios, as logarithms.
_ENERGY_STEP, _STAY_STEP, _HOURS_STEP, _AGE_STEP_DAYS = 0.05, 0.15, 1.5, 60

_RISKS = np.array([0.02, 0.07, 0.2, 0.5, 1.0])
"""Outcomes are pooled by how soon they need charging to begin, most finely for the soonest."""
_MORE_THAN_ASKED = 1.05


@dataclass(frozen=True, slots=True)
class Prospect:
    """One way in which a stay may turn out."""

    departure: float
    energy_kwh: float
    """Since its arrival."""
    chance: float


@dataclass(frozen=True, slots=True)
class Outcomes:
    """All the ways in which one stay may turn out, as seen on arrival."""

    departures: Floats
    energies_kwh: Floats
    weights: Floats

    def need_kwh(self, share: float) -> float:
        """What is enough for this share of such drivers."""
        order = self.energies_kwh.argsort()
        covered = self.weights[order].cumsum()
        return float(self.energies_kwh[order[covered.searchsorted(share * covered[-1] * (1 - 1e-9))]])

    def prospects(self, time: float, received_kwh: float, max_kw: float) -> tuple[Prospect, ...]:
        """Given that the car is still here and wants more. The most pressing is first."""
        is_open = (self.departures > time) & (self.energies_kwh > received_kwh)
        if not is_open.any():
            return ()
        hours = (self.departures[is_open] - time) / HOUR_S
        busy_hours = np.minimum((self.energies_kwh[is_open] - received_kwh) / max_kw, hours)
        order = (hours - busy_hours).argsort(kind="stable")
        weights = self.weights[is_open][order] / self.weights[is_open].sum()
        # Pools cut through outcomes, so that their chances are the same however few outcomes are left.
        reached, risks = np.append(0, weights.cumsum()), np.append(0, _RISKS)
        mean_hours, mean_busy_hours = (
            np.diff(np.interp(risks, reached, np.append(0, (each[order] * weights).cumsum())))
            / np.diff(risks)
            for each in (hours, busy_hours)
        )
        return tuple(
            map(
                Prospect,
                (time + HOUR_S * mean_hours).tolist(),
                (received_kwh + max_kw * mean_busy_hours).tolist(),
                np.diff(risks).tolist(),
            )
        )


def outcomes(stays: Stays, word: Word, assumed_kwh: float, assumed_hours: float) -> Outcomes | None:
    """None while too little is known. What is assumed stands in for the word where nothing was typed."""
    said_energy, said_departure = word.energy_kwh is not None, word.departure is not None
    alike = np.flatnonzero(
        (np.isnan(stays.asked_kwh) != said_energy) & (np.isnan(stays.stated_hours) != said_departure)
    )
    if len(alike) < FEWEST_STAYS:
        return None
    energy_kwh = word.energy_kwh or assumed_kwh
    hours = (word.departure - word.arrival) / HOUR_S if word.departure else assumed_hours
    energy_ratio = energy_kwh / stays.asked_kwh[alike] if said_energy else np.ones(len(alike))
    stay_ratio = hours / stays.stated_hours[alike] if said_departure else np.ones(len(alike))

    wall = to_wall(stays.zone, np.array([word.arrival]))
    apart_hours = abs((stays.wall[alike] - wall + DAY_S / 2) % DAY_S - DAY_S / 2) / HOUR_S
    unlikeness = (
        np.log1p(abs(np.log(energy_ratio)) / _ENERGY_STEP)
        + np.log1p(abs(np.log(stay_ratio)) / _STAY_STEP)
        + apart_hours / _HOURS_STEP
        + ((stays.kind[alike] >= SATURDAY) != (stays.kinds(wall) >= SATURDAY))
        + abs(word.arrival - stays.arrival[alike]) / DAY_S / _AGE_STEP_DAYS
    )
    nearest = np.argpartition(unlikeness, min(_NEIGHBOURS, len(alike)) - 1)[:_NEIGHBOURS]
    nearest = nearest[unlikeness[nearest].argsort(kind="stable")]
    weights = 1 / (np.arange(len(nearest)) + _NEAREST)
    return Outcomes(
        word.arrival + HOUR_S * np.append(stays.hours[alike[nearest]] * stay_ratio[nearest], hours),
        np.append(stays.need_kwh[alike[nearest]] * energy_ratio[nearest], energy_kwh),
        np.append(weights, _WORD_WEIGHT * weights.mean()),
    )


def take_more_than_asked(stays: Stays) -> bool:
    """Whether what drivers type here is an estimate that some outgrow, rather than a limit."""
    more = int(np.count_nonzero(stays.need_kwh > _MORE_THAN_ASKED * stays.asked_kwh + 0.5))
    return more >= max(3, math.ceil(np.count_nonzero(stays.asked_kwh > 0) / 200))
