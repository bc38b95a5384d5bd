"""Li and others' way of sharing a connection: each car plans alone, on one of three tariffs."""

import numpy as np

from controller.planning.arrays import Floats, Ints
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.strategies.shared.amend import needed_kwh

PATTERNS = 3  # As in the paper: cheapest at the start, the middle or the end of a price period.
_TILT = 0.01
"""The largest surcharge, as a share of the mean price. It is small, so that it only breaks ties."""


def priority_order(arrays: ProblemArrays) -> Ints:
    """(25, 26): each car's place, from 0, by its time left for each kWh that it needs."""
    hours = arrays.per_store(arrays.hours) + arrays.hours_beyond
    need_kwh = needed_kwh(arrays)
    index = np.divide(hours, need_kwh, out=np.full(len(hours), np.inf), where=need_kwh > 0)
    return np.argsort(np.argsort(index, kind="stable"))


def patterns(arrays: ProblemArrays) -> Ints:
    """Each car's pattern, from 0: the first for as many as the connection carries, and the rest by halves.

    (27) is used as it stands, since (28) rounds up and so overloads.
    """
    place = priority_order(arrays)
    running_kw = np.cumsum(arrays.of_stores("max_charge_kw")[np.argsort(place)])
    first = int((running_kw <= np.max(arrays.problem.import_limit_kw) + 1e-9).sum())
    return np.select([place < first, place - first < (len(place) - first) / 2], [0, 1], 2)


def tilts(prices: Floats) -> Floats:
    """For each pattern and slot, a surcharge that is least at the start, middle or end of each price period.

    It is less than any difference between two prices, so it never changes what a car's energy costs.
    """
    starts = np.flatnonzero(np.diff(prices, prepend=np.nan))
    lengths = np.diff(starts, append=len(prices))
    position = (np.arange(len(prices)) - np.repeat(starts, lengths) + 0.5) / np.repeat(lengths, lengths)
    smallest_step = np.diff(np.unique(prices)).min(initial=np.inf)
    size = min(_TILT * (float(np.abs(prices).mean()) or 1.0), smallest_step / 4)
    tilt: Floats = size * np.abs(position - np.linspace(0, 1, PATTERNS)[:, None])
    return tilt
