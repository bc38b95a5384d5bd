"""The binary grey wolf optimiser of Jiang and Zhen, equations (20) to (28), on the whole pack at once."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.planning.arrays import Floats, Mask

WOLVES = 30  # Candidate schedules in each round.
ROUNDS = 200
"""The paper's Algorithm 1 stops after a number of rounds, which it does not print."""
PATIENCE = 40
"""To plan sooner, a hunt also ends once this many rounds have found nothing better. This rule is ours."""
_LEADERS = 3  # The method's alpha, beta and delta wolves.
_MOST_BITS = 2_000_000
"""In the whole pack. A huge problem gets fewer wolves, so that it fits in memory."""


@dataclass(frozen=True, slots=True)
class BestWolf:
    """The best wolf of a hunt."""

    bits: Mask
    best_costs: tuple[float, ...]
    """The least cost so far: for the first pack, and then after each round."""
    timed_out: bool = False


def hunt(
    cost_of: Callable[[Mask], Floats],
    size: int,
    rng: np.random.Generator,
    deadline: float,
    mutate: Callable[[Mask], Mask] | None = None,
    known: Mask | None = None,
    patience: int = PATIENCE,
) -> BestWolf:
    """The cheapest `size` bits found. Both functions take a row for each wolf.

    With `mutate`, which makes every wolf a valid one, this is the improved form of Algorithm 1.
    """
    pack = rng.random((int(np.clip(_MOST_BITS // max(size, 1), 2 * _LEADERS, WOLVES)), size)) < 0.5
    if mutate:
        pack = mutate(pack)
    if known is not None:
        pack[0] = known
    costs, best, found_in = cost_of(pack), np.inf, 0
    best_costs = []
    for done in range(ROUNDS + 1):
        order = np.argsort(costs, kind="stable")
        pack, costs = pack[order], costs[order]
        if costs[0] < best - 1e-9:
            best, found_in = float(costs[0]), done
        best_costs.append(best)
        if done in (ROUNDS, found_in + patience):
            break
        if time.monotonic() > deadline:
            return BestWolf(pack[0], tuple(best_costs), timed_out=True)
        moved = encircle(pack[:_LEADERS], pack[_LEADERS:], 2 * (1 - done / ROUNDS), rng)
        pack[_LEADERS:] = mutate(moved) if mutate else moved
        costs[_LEADERS:] = cost_of(pack[_LEADERS:])
    return BestWolf(pack[0], tuple(best_costs))


def encircle(leaders: Mask, followers: Mask, a: float, rng: np.random.Generator) -> Mask:
    def draw() -> Floats:
        return rng.random(followers.shape, dtype=np.float32)  # type: ignore[return-value]

    mean = np.zeros(followers.shape, dtype=np.float32)
    for leader in leaders:
        distance = np.abs(2 * draw() * leader - followers)  # (23, 26)
        mean += (leader - a * (2 * draw() - 1) * distance) / len(leaders)  # (22, 24, 25)
    is_one: Mask = 1 / (1 + np.exp(-10 * (mean - 0.5))) >= draw()  # (27, 28)
    return is_one
