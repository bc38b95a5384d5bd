"""Invented pasts, for what is learned about drivers."""

import random

from controller.forecast.ev.stays import PastStay, StatedRequest
from controller.series.series import DAY_S
from tests.sites import HOUR, NOON

MIDNIGHT = NOON - 12 * HOUR
"""The start of a Tuesday."""


def stay(arrival, hours=8, need_kwh=10, asked_kwh=None, stated_hours=None):
    word = StatedRequest(arrival, asked_kwh, stated_hours and arrival + stated_hours * HOUR)
    return PastStay(word, arrival + hours * HOUR, need_kwh)


def days_of(count=28, *, cars=5, at_hour=8, weekends=True, before=MIDNIGHT, **traits):
    """The same cars each day. A trait may be a function of a random source."""
    rng, stays = random.Random(1), []
    for day in range(count, 0, -1):
        midnight = before - day * DAY_S
        if weekends or (midnight // DAY_S + 3) % 7 < 5:
            for _ in range(cars):
                drawn = {name: each(rng) if callable(each) else each for name, each in traits.items()}
                stays.append(stay(midnight + at_hour * HOUR, **drawn))
    return stays
