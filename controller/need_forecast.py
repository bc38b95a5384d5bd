"""The one result of learning that dispatch reads. It is here so that dispatch imports no learning."""

from typing import NamedTuple


class NeedForecast(NamedTuple):
    """One way in which a car's stay may turn out."""

    departure: float
    needed_kwh: float
    """From now on."""
    chance: float
