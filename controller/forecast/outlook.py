"""Prices, generation and load for the planner's horizon."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from controller.forecast.power.history import BIN_S
from controller.forecast.power.load import LoadForecast
from controller.forecast.power.model import PowerForecast
from controller.forecast.power.wind import Wind
from controller.series.series import Floats, Mask, Series, regroup
from controller.site.equipment import Generator
from controller.site.forecasts import LOAD
from controller.site.model import Site
from controller.tariff.price_book import PriceBook


@dataclass(frozen=True, slots=True)
class Outlook:
    """Forecast prices, generation and load, with one value for each interval. Scheduling plans on it."""

    buy_per_kwh: Floats
    sell_per_kwh: Floats
    estimated: Mask
    """Where the price is an estimate."""
    generation_kw: Floats
    """What is available, before any curtailment."""
    load_kw: Floats


class Forecaster:
    """A site's price book and power forecasts, fed by readings and feeds. It reads no clock or file."""

    def __init__(self, site: Site) -> None:
        self.prices = PriceBook(site)
        self._load = LoadForecast(site)
        self._generators = {each.id: _model_of(site, each) for each in site.generators}

    def observe(
        self,
        time: float,
        load_kw: float | None,
        generation_kw: Mapping[str, float],
        curtailed: Container[str],
    ) -> None:
        """Take one cycle's readings. Leave out a generator whose power is unknown."""
        if load_kw is not None:
            self._load.history.observe(time, load_kw)
        for id_, kw in generation_kw.items():
            if id_ in curtailed:
                self._generators[id_].observe_curtailed(time, kw)
            else:
                self._generators[id_].history.observe(time, kw)

    def learn(self, load: Series | None, generation: Mapping[str, Series]) -> None:
        """Take in the past, with gaps where a generator was curtailed. Unknown ids are ignored."""
        if load is not None:
            self._load.history.learn(load)
        for id_, model in self._generators.items():
            model.history.learn(generation.get(id_, Series()))

    def set_forecast(self, id_: str, series: Series, *, from_weather: bool = False) -> None:
        """Use these kW for a generator, or for "load", in place of any given for the same times.

        Power that was worked out `from_weather` is scaled to fit what the generator has really given,
        and yields to any other.
        """
        (self._load if id_ == LOAD else self._generators[id_]).set_forecast(series, from_weather)

    def generators_kw(self, now: float, edges: Floats) -> dict[str, Floats]:
        """The outlook's generation, by generator."""
        cuts = _cuts(edges)
        return {id_: regroup(cuts, each.kw(now, cuts), edges) for id_, each in self._generators.items()}

    def outlook(self, now: float, edges: ArrayLike) -> Outlook:
        edges = np.asarray(edges, dtype=np.float64)
        cuts = _cuts(edges)
        generation_kw = sum(
            (each.kw(now, cuts) for each in self._generators.values()), np.zeros(len(cuts) - 1)
        )
        load_kw = self._load.kw(now, cuts)
        return Outlook(
            *self.prices.buy_sell(edges), regroup(cuts, generation_kw, edges), regroup(cuts, load_kw, edges)
        )


def _cuts(edges: Floats) -> Floats:
    """The edges, and those of the forecasts' own bins between them."""
    return np.union1d(edges, np.arange(edges[0] // BIN_S + 1, edges[-1] / BIN_S) * BIN_S)


def _model_of(site: Site, generator: Generator) -> PowerForecast:
    if generator.kind == "wind":
        return Wind(generator.rated_kw)
    # pvlib is slow to import and large, so only a site with PV pays for it.
    from controller.forecast.power.pv import Pv
    from controller.forecast.power.sky import Sky

    if generator.forecast.method == "weather-types":
        from controller.forecast.power.typed_pv import TypedPv

        return TypedPv(Sky(site, generator), generator.rated_kw)
    return Pv(Sky(site, generator), generator.rated_kw)
