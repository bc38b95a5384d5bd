"""Prices, generation and load for the planner's horizon."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from controller.forecast.prices import PriceBook
from controller.series.series import Floats, Mask, Series
from controller.site.model import Site

LOAD = "load"


@dataclass(frozen=True, slots=True)
class Outlook:
    buy_per_kwh: Floats
    sell_per_kwh: Floats
    estimated: Mask
    generation_kw: Floats
    load_kw: Floats


class Forecaster:
    """Persistence, or a given forecast."""

    def __init__(self, site: Site) -> None:
        self.prices = PriceBook(site)
        self._latest = dict.fromkeys([LOAD, *(each.id for each in site.generators)], 0.0)
        self._given = dict.fromkeys(self._latest, Series())

    def observe(
        self,
        time: float,
        load_kw: float | None,
        generation_kw: Mapping[str, float],
        curtailed: Container[str],
    ) -> None:
        self._latest |= {id_: kw for id_, kw in generation_kw.items() if id_ not in curtailed}
        if load_kw is not None:
            self._latest[LOAD] = load_kw

    def learn(self, load: Series | None, generation: Mapping[str, Series]) -> None:
        self._latest |= {id_: each.values[-1] for id_, each in {LOAD: load, **generation}.items() if each}

    def set_forecast(self, id_: str, series: Series) -> None:
        self._given[id_] = self._given[id_].updated(series)

    def outlook(self, now: float, edges: ArrayLike) -> Outlook:
        kw = {
            id_: np.nan_to_num(each.means(edges), nan=self._latest[id_]) for id_, each in self._given.items()
        }
        load_kw = kw.pop(LOAD)
        return Outlook(*self.prices.buy_sell(edges), sum(kw.values(), np.zeros_like(load_kw)), load_kw)
