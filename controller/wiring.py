"""How a charger's power becomes current on the site's three phases. Planning and dispatch both use it."""

import cmath
import math
from dataclasses import dataclass
from functools import cache

LINES = ("L1", "L2", "L3")

Phasors = tuple[complex, complex, complex]
"""A current on each phase, at its angle to that phase's own voltage. They add; `abs` gives amperes."""


@dataclass(frozen=True, slots=True)
class Wiring:
    """The site's phase (0 to 2) at each of a charger's terminals.

    One terminal is phase to neutral, two are phase to phase, and three are three-phase in that rotation.
    """

    lines: tuple[int, ...]

    @staticmethod
    @cache
    def parse(text: str) -> "Wiring":
        names = text.split("-")
        if not set(names) <= set(LINES) or len(set(names)) != len(names):
            raise ValueError(f'{text!r} is no wiring; write it as "L2", "L1-L2" or "L1-L2-L3"')
        return Wiring(tuple(LINES.index(name) for name in names))

    def kw_per_a(self, phase_voltage_v: float) -> float:
        """The power that one ampere at each terminal carries, at unity power factor."""
        return phase_voltage_v * (1, math.sqrt(3), 3)[len(self.lines) - 1] / 1000

    def phasors(self, terminal_a: tuple[float, ...]) -> Phasors:
        """The phase currents for these currents at the charger's own terminals."""
        currents = [0j, 0j, 0j]
        if len(self.lines) == 2:
            first, second = self.lines
            # A line-to-line voltage leads the earlier line's by 30 degrees and lags the later one's.
            lead = cmath.rect(1, math.pi / 6 if (second - first) % 3 == 1 else -math.pi / 6)
            currents[first] = terminal_a[0] * lead
            currents[second] = terminal_a[0] * lead.conjugate()
        else:
            for line, amperes in zip(self.lines, terminal_a, strict=False):
                currents[line] = complex(amperes)
        return currents[0], currents[1], currents[2]

    def phasors_per_kw(self, phase_voltage_v: float) -> Phasors:
        """The phase currents for one kilowatt, drawn evenly on every terminal."""
        return self.phasors((1 / self.kw_per_a(phase_voltage_v),) * 3)
