"""What the cars that outlast the planner's horizon can still get after it, and at what price.

The planner compares these offers with the slots that it sees. They are cautious, because energy that is put
off has to fit later: the cars share each limit, and a part of it is left for what nobody foresees.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.planning.problem import Circuit, Offer, Vehicle
from controller.scheduling.problem_limits import LARGEST, clamp
from controller.series.series import DAY_S, HOUR_S, Floats, Mask
from controller.wiring import Wiring

LOOK_AHEAD_S = 7 * DAY_S
"""Tariffs and markets repeat each week, so a longer stay has nothing cheaper to wait for."""
ESTIMATE_PREMIUM = 0.05
"""Of the mean price: added to an estimated price, so that a car waits only for a clear saving."""
_COUNTED_SHARE = 0.5
"""Of the room that is forecast under a shared limit, what the cars count on while they have a choice."""
_PRICE_STEPS = 6
"""A car's need is offered in this many equal parts, the cheapest first."""


@dataclass(frozen=True, slots=True)
class LaterHours:
    """The site after the horizon. Each series has a value for each interval between `edges`."""

    edges: Floats
    buy_per_kwh: Floats
    is_estimated: Mask
    room_kw: Floats
    """Under the import limit, beside other load and the cars that are expected."""
    peak_room_kw: Floats | None
    """The same under the month's peak; None without a demand charge."""


def later_edges(end: float, last_departure: float) -> Floats:
    """From the horizon's end, and then on each hour."""
    last = min(last_departure, end + LOOK_AHEAD_S)
    return np.append(end, HOUR_S * np.arange(end // HOUR_S + 1, last // HOUR_S + 2))


def offers(
    cars: Sequence[Vehicle],
    circuits: Sequence[Circuit],
    phase_voltage_v: float,
    later: LaterHours,
    now: float,
    last_resort_per_kwh: float,
) -> list[tuple[Offer, ...]]:
    """For each car. The last offer is the rest of its share, for when the horizon has too little power."""
    departures = np.array([[car.departure.timestamp()] for car in cars])
    max_kw = np.array([[car.max_charge_kw] for car in cars])
    hours = np.diff(np.minimum(later.edges, departures), axis=1) / HOUR_S
    wanted_kw = max_kw * (hours > 0)
    all_kw = np.maximum(wanted_kw.sum(axis=0), 1e-9)
    share = np.minimum(later.room_kw / all_kw, _circuit_shares(cars, circuits, phase_voltage_v, wanted_kw))

    counted_kw = max_kw * np.clip(_COUNTED_SHARE * share, 0, 1)
    if later.peak_room_kw is not None:
        # Whatever the peak is so far, it will have to allow each car an even power over its stay.
        need_kwh = np.array([[car.max_kwh - car.energy_kwh] for car in cars])
        even_kw = need_kwh * HOUR_S / (departures - now)
        counted_kw = np.minimum(counted_kw, np.maximum(max_kw * later.peak_room_kw / all_kw, even_kw))
    possible_kwh = (hours * max_kw * np.clip(share, 0, 1)).sum(axis=1)

    price = later.buy_per_kwh + ESTIMATE_PREMIUM * np.abs(later.buy_per_kwh).mean() * later.is_estimated
    order = price.argsort(kind="stable")
    kwh = np.pad((hours * counted_kw)[:, order], ((0, 0), (1, 0)))
    total_kwh, total_cost = kwh.cumsum(axis=1), (kwh * np.append(0, price[order])).cumsum(axis=1)
    last_resort_per_kwh = clamp(max(last_resort_per_kwh, price.max()))
    found = []
    for car, its_kwh, its_cost, most_kwh in zip(cars, total_kwh, total_cost, possible_kwh, strict=True):
        room_kwh = car.max_kwh - min(car.min_kwh, car.energy_kwh)
        step_kwh = min(room_kwh, its_kwh[-1]) / _PRICE_STEPS
        costs = np.diff(np.interp(step_kwh * np.arange(_PRICE_STEPS + 1), its_kwh, its_cost)).tolist()
        by_price: dict[float, float] = defaultdict(float)
        for cost in costs if step_kwh > 1e-6 else ():
            by_price[clamp(round(cost / step_kwh, 9), -LARGEST)] += step_kwh
        by_price[last_resort_per_kwh] += min(room_kwh, most_kwh) - _PRICE_STEPS * step_kwh
        found.append(
            tuple(
                Offer(energy_kwh=clamp(size), per_kwh=each) for each, size in by_price.items() if size > 1e-6
            )
        )
    return found


def _circuit_shares(
    cars: Sequence[Vehicle], circuits: Sequence[Circuit], phase_voltage_v: float, wanted_kw: Floats
) -> Floats:
    """For each car and hour, how many times its circuits could carry all the cars that are still there."""
    by_id = {each.id: each for each in circuits}
    fed = defaultdict(list)
    for number, car in enumerate(cars):
        circuit = car.circuit
        while circuit is not None:
            fed[circuit].append(number)
            circuit = by_id[circuit].parent
    per_kw = np.abs([Wiring.parse(car.wiring).phasors_per_kw(phase_voltage_v) for car in cars])
    shares = np.full(wanted_kw.shape, np.inf)
    for circuit, numbers in fed.items():
        fullest_a = (per_kw[numbers].T @ wanted_kw[numbers]).max(axis=0)
        room_a = np.mean(by_id[circuit].limit_a)
        shares[numbers] = np.minimum(shares[numbers], room_a / np.maximum(fullest_a, 1e-9))
    return shares
