"""Adding up line currents, circuit by circuit."""

import math
from collections.abc import Iterable, Sequence

from controller.site.model import GRID, Site
from controller.wiring import LINES, Wiring

Terms = tuple[tuple[int, complex], ...]
"""Where a load's current flows: a conductor's index, and the amperes in it for each kW."""

_HAIR = 1e-6


class Network:
    """The site's conductors: three for each circuit, and three for the main fuse where it is given."""

    def __init__(
        self, site: Site, without_timer: frozenset[str] = frozenset(), voltage_v: float | None = None
    ) -> None:
        self.site = site
        self.voltage_v = voltage_v or site.grid.phase_voltage_v
        """Phase to neutral, as measured."""
        self.voltage_ratio = self.voltage_v / site.grid.phase_voltage_v
        self.without_timer = without_timer
        """The chargers that do not fall back to their failsafe when we fall silent."""
        innermost_first = sorted(site.circuits, key=lambda each: -len(site.circuits_above(each.id)))
        ratings = {circuit.id: circuit.limit_a for circuit in innermost_first}
        if site.grid.limit_a:
            ratings[GRID] = site.grid.limit_a
        self.first = {circuit_id: 3 * n for n, circuit_id in enumerate(ratings)}
        """Each circuit's first conductor. A circuit comes before the one that feeds it."""
        self.feeders = {each.id: self.first.get(each.parent or GRID) for each in site.circuits}
        self.ratings_a = [limit_a for limit_a in ratings.values() for _ in LINES]
        self.names = [f"{circuit_id}, {line}" for circuit_id in ratings for line in LINES]
        self._terms: dict[tuple[str | None, Wiring], Terms] = {}
        self.balanced = self.terms(None, Wiring((0, 1, 2)))
        """For batteries and generators, which are three-phase and sit right behind the main fuse."""

    def terms(self, circuit_id: str | None, wiring: Wiring) -> Terms:
        if (circuit_id, wiring) not in self._terms:
            path = [circuit.id for circuit in self.site.circuits_above(circuit_id)] + [GRID]
            self._terms[circuit_id, wiring] = tuple(
                (self.first[each] + line, amperes)
                for each in path
                if each in self.first
                for line, amperes in self._per_kw(wiring)
            )
        return self._terms[circuit_id, wiring]

    def terms_on(self, circuit_id: str | None, lines: Sequence[int]) -> Terms:
        """For a car that uses just these lines of a three-phase charger, each to neutral."""
        return tuple(
            (index, amperes / len(lines))
            for line in lines
            for index, amperes in self.terms(circuit_id, Wiring((line,)))
        )

    def _per_kw(self, wiring: Wiring) -> list[tuple[int, complex]]:
        phasors = wiring.phasors_per_kw(self.voltage_v)
        return [(line, amperes) for line, amperes in enumerate(phasors) if amperes]


class Ledger:
    """Power flowing one way. Charging and discharging are never netted, as a car may leave at any time."""

    def __init__(self, limits_a: Sequence[float], others_a: Sequence[complex] | None = None) -> None:
        """`others_a` flow already. They are negative where generation outweighs the other load."""
        self.limits_a = limits_a
        self.currents_a = [0j] * len(limits_a) if others_a is None else list(others_a)
        self.total_kw = 0.0

    def add(self, terms: Terms, power_kw: float) -> None:
        self.total_kw += power_kw
        self.add_to_lines(terms, power_kw)

    def add_to_lines(self, terms: Terms, power_kw: float) -> None:
        currents = self.currents_a
        for index, amperes in terms:
            currents[index] += amperes * power_kw

    def fits(self, more: Iterable[tuple[Terms, float]], budget_kw: float) -> bool:
        trial = Ledger(self.limits_a, self.currents_a)
        for terms, power_kw in more:
            trial.add(terms, power_kw)
        pairs = zip(trial.currents_a, trial.limits_a, strict=True)
        is_within = all(_size(current) <= limit + _HAIR for current, limit in pairs)
        return is_within and self.total_kw + trial.total_kw <= budget_kw + _HAIR

    def room(self, terms: Terms, wanted_kw: float) -> tuple[float, int | None]:
        """How much of `wanted_kw` the conductors can take, and the one that stops the rest."""
        tightest = None
        for index, amperes in terms:
            current, limit = self.currents_a[index], self.limits_a[index]
            after = current + amperes * wanted_kw
            if abs(after) <= limit + _HAIR or _size(after) <= limit + _HAIR:
                continue
            tightest = index
            if _size(current) >= limit:
                return 0.0, index
            if amperes.imag:
                sideways_kw = (math.copysign(limit, amperes.imag) - current.imag) / amperes.imag
                if (current + amperes * sideways_kw).real <= 0:
                    wanted_kw = sideways_kw
                    continue
            # Solve |current + amperes * x| = limit, in the load's own direction.
            seen = current / amperes
            wanted_kw = math.sqrt(max(0.0, (limit / abs(amperes)) ** 2 - seen.imag**2)) - seen.real
        return wanted_kw, tightest


def _size(current: complex) -> float:
    """Power that flows the other way is not this ledger's to limit."""
    return abs(current) if current.real > 0 else abs(current.imag)


def in_phase_a(limit_a: float, current: complex) -> float:
    """The most in-phase current, either way, that fits beside this current's out-of-phase part."""
    return math.sqrt(max(0.0, limit_a**2 - current.imag**2))
