"""What the failsafes must keep to, beyond the import limit, while the controller is not running.

Batteries are then idle. Any car may be there or not, and any generator may have sun or wind or not.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

from controller.site.equipment import Charger, Generator
from controller.wiring import LINES


@dataclass(frozen=True)
class FeedInLimit:
    """A limit that some generators share."""

    key: str
    """The key in the site file that sets it."""
    most_kw: float
    generators: Mapping[str, Generator]
    line: int | None = None
    """The phase, where it is a limit on one."""

    @property
    def where(self) -> str:
        return "" if self.line is None else f" on {LINES[self.line]}"

    @cached_property
    def stated_kw(self) -> float:
        """What the `failsafe_kw` in the site file take of it."""
        return sum((each.failsafe_kw or 0) * self._part(each) for each in self.generators.values())

    @cached_property
    def part_of_rating(self) -> float:
        """What is left for the generators with no `failsafe_kw`."""
        sharing = (each for each in self.generators.values() if each.failsafe_kw is None)
        sharing_kw = sum(each.rated_kw * self._part(each) for each in sharing)
        return min(1.0, max(0.0, self.most_kw - self.stated_kw) / sharing_kw) if sharing_kw else 1.0

    def _part(self, generator: Generator) -> float:
        return 1 if self.line is None else 1 / len(generator.phases.lines)


def feed_in_limits(
    generators: Sequence[Generator],
    chargers: Iterable[Charger],
    conductors: Iterable[tuple[str, float, Sequence[Generator]]],
    export_limit_kw: float,
    imbalance_a: float | None,
    phase_voltage_v: float,
) -> list[FeedInLimit]:
    """`conductors` holds the key of each circuit's limit, its amperes, and the generators behind it."""
    kw_per_a = phase_voltage_v / 1000
    limits = [FeedInLimit("grid.export_limit_kw", export_limit_kw, {each.id: each for each in generators})]
    for n, each in enumerate(generators):
        if each.ac_limit_kw is not None:
            limits.append(FeedInLimit(f"generators[{n}].ac_limit_kw", each.ac_limit_kw, {each.id: each}))
    for key, limit_a, behind in conductors:
        for line in range(3):
            if on_line := {each.id: each for each in behind if line in each.phases.lines}:
                limits.append(FeedInLimit(key, limit_a * kw_per_a, on_line, line))
    if imbalance_a is not None:
        cars_a = failsafe_imbalances_a(chargers)
        for line in range(3):
            room_a = imbalance_a - max(amperes for (_, low), amperes in cars_a.items() if low == line)
            alone = {each.id: each for each in generators if each.phases.lines == (line,)}
            limits.append(FeedInLimit("grid.imbalance_a", max(0.0, room_a) * kw_per_a, alone, line))
    return limits


def failsafe_imbalances_a(chargers: Iterable[Charger]) -> dict[tuple[int, int], float]:
    """For each ordered pair of phases, the most by which the chargers can put the first above the second."""
    found = dict.fromkeys(permutations(range(3), 2), 0.0)
    for charger in chargers:
        amperes = charger.failsafe_kw / charger.kw_per_a
        counts = (1, 2, 3) if charger.lets_car_choose_phases else (3,)
        cases = [charger.wiring.phasors((amperes,) * count) for count in counts]
        for high, low in found:
            found[high, low] += max(0.0, *((each[high] - each[low]).real for each in cases))
    return found
