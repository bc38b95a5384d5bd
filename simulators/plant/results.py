"""What a simulation cost and delivered, by the plant's own counters."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from controller.clock import as_datetime
from controller.tariff.price_book import PriceBook
from simulators.plant.plant import Plant

QUARTER_S = 900


@dataclass(frozen=True, slots=True)
class Results:
    sessions: int
    needed_kwh: float
    delivered_kwh: float
    imported_kwh: float
    exported_kwh: float
    energy_cost: float
    """Bought less sold."""
    demand_cost: float
    """On the highest quarter-hour of each calendar month that the run touches."""
    peak_kw: float
    limit_violations: int


def results(plant: Plant) -> Results:
    site, marks, outcomes = plant.site, plant.marks(), plant.outcomes()
    edges = np.array([mark.time for mark in marks])
    imported_kwh = np.diff([mark.imported_kwh for mark in marks])
    exported_kwh = np.diff([mark.exported_kwh for mark in marks])
    energy_cost = 0.0
    if len(marks) > 1:
        buy, sell, _ = true_prices(plant).buy_sell(edges)
        energy_cost = float(buy @ imported_kwh - sell @ exported_kwh)

    quarters_kwh: dict[float, float] = defaultdict(float)
    for start, energy_kwh in zip(edges[:-1].tolist(), imported_kwh.tolist(), strict=True):
        quarters_kwh[start // QUARTER_S * QUARTER_S] += energy_kwh
    peaks_kw: dict[str, float] = defaultdict(float)
    # The hours in which the last cars are followed belong to their month.
    last = max((each.arrival for each in plant.scenario.visits), default=np.inf)
    for start, energy_kwh in quarters_kwh.items():
        month = f"{as_datetime(min(start, last), site.zone):%Y-%m}"
        peaks_kw[month] = max(peaks_kw[month], energy_kwh * 3600 / QUARTER_S)

    return Results(
        sessions=len(outcomes),
        needed_kwh=sum(each.visit.need_kwh for each in outcomes),
        delivered_kwh=sum(each.delivered_kwh for each in outcomes),
        imported_kwh=marks[-1].imported_kwh,
        exported_kwh=marks[-1].exported_kwh,
        energy_cost=energy_cost,
        demand_cost=site.tariff.demand_charge_per_kw * sum(peaks_kw.values()),
        peak_kw=max(peaks_kw.values(), default=0.0),
        limit_violations=len(plant.judge.violations),
    )


def true_prices(plant: Plant) -> PriceBook:
    prices = PriceBook(plant.site)
    if plant.scenario.market is not None:
        prices.set_market(plant.scenario.market)
    return prices
