"""The stays of the last weeks, which all learning about drivers starts from."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from controller.forecast.calendar import SUNDAY, Calendar
from controller.series.series import DAY_S, HOUR_S, Floats
from controller.series.zones import to_wall
from controller.site.model import Site

DAYS_KEPT = 120
MOST_KEPT = 15_000


@dataclass(frozen=True, slots=True)
class Word:
    """What a driver typed on arrival. None is not said."""

    arrival: float
    energy_kwh: float | None = None
    departure: float | None = None


@dataclass(frozen=True, slots=True)
class Stay:
    """One that is over."""

    word: Word
    departure: float
    need_kwh: float
    """It is taken to be no more than the charger could have given."""
    charger_id: str | None = None


class Stays:
    """A column for each trait, in order of departure. NaN is not said."""

    def __init__(self, site: Site, stays: Iterable[Stay] = ()) -> None:
        self.zone, self._calendar = site.zone, Calendar(site.tariff)
        self._max_kw: dict[str | None, float] = {id_: each.max_kw for id_, each in site.chargers.items()}
        self._usual_kw = float(np.median(list(self._max_kw.values())))
        self._table = np.empty((8, 0))
        self.add(sorted(stays, key=lambda each: each.departure))

    def __len__(self) -> int:
        return len(self.arrival)

    def add(self, stays: Iterable[Stay]) -> None:
        rows = [
            (
                each.word.arrival,
                (each.departure - each.word.arrival) / HOUR_S,
                each.need_kwh,
                self._max_kw.get(each.charger_id, self._usual_kw),
                each.word.energy_kwh or math.nan,
                ((each.word.departure or math.nan) - each.word.arrival) / HOUR_S,
            )
            for each in stays
        ]
        new = np.array(rows).reshape(-1, 6).T
        new[2] = np.minimum(new[2], new[1] * new[3])
        wall = to_wall(self.zone, new[0])
        table = np.hstack([self._table, np.vstack([new, wall, self.kinds(wall)])])[:, -MOST_KEPT:]
        if rows:
            table = table[:, abs(table[0] - table[0, -1]) < DAYS_KEPT * DAY_S]
        self._table = table
        self.arrival: Floats = table[0]
        self.hours: Floats = table[1]
        self.need_kwh: Floats = table[2]
        self.max_kw: Floats = table[3]
        self.asked_kwh: Floats = table[4]
        self.stated_hours: Floats = table[5]
        self.wall: Floats = table[6]
        """The arrival on the wall clock."""
        self.kind: Floats = table[7]

    def kinds(self, wall: Floats) -> Floats:
        """0 for Monday to 6 for Sunday, as which a holiday counts."""
        return np.minimum(self._calendar.kinds(wall), SUNDAY).astype(np.float64)
