"""Limits that are plain sums, in which one device can make room for another.

The imbalance between two phases is such a limit: a car on L2 makes room for a car on L1. So is a circuit
that a generator shares with a battery. One rule keeps this safe: a device takes room for all that it is
given, but makes room only with the part of it that is flowing already.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from controller.dispatch.line_currents import ROUNDING

SMALLEST_GAIN = 0.01
"""In kW or A. A smaller step of one device is not worth another round for the others."""


class Slope(NamedTuple):
    """What one unit of a device's flow adds to one limit's sum."""

    present: float
    """For the flow that it has now."""
    least: float
    most: float
    """For any further flow. These differ where it is not known which phases a car will use."""


class Flow(NamedTuple):
    """One device's part in the limits. `now` is its present flow, positive from the grid, in kW or A."""

    now: float
    slopes: Mapping[Hashable, Slope]
    """By limit."""

    @staticmethod
    def known(now: float, slopes: Mapping[Hashable, float]) -> "Flow":
        return Flow(now, {limit: Slope(each, each, each) for limit, each in slopes.items() if each})

    def where_it_helps(self) -> "Flow":
        """Only its part in the limits under which it makes room now."""
        return Flow(self.now, {key: each for key, each in self.slopes.items() if each.present * self.now < 0})

    def part(self, limit: Hashable, given: float) -> float:
        """The most that it adds to this limit's sum once it has followed the flow that it is given."""
        if (slope := self.slopes.get(limit)) is None:
            return 0.0
        flowing = min(max(given, min(0.0, self.now)), max(0.0, self.now))
        further = given - flowing
        return slope.present * flowing + max(0.0, slope.least * further, slope.most * further)


class LinearLimits:
    """The room that is left under each limit. It is negative where a limit is exceeded."""

    def __init__(self, rooms: Mapping[Hashable, float]) -> None:
        self.rooms = dict(rooms)
        self._parts: dict[str, dict[Hashable, float]] = {}

    def place(self, id_: str, flow: Flow, *given: float) -> None:
        """Count a device, without a check, at the worst of these flows. It replaces an earlier count."""
        old = self._parts.get(id_, {})
        new = {
            limit: max(flow.part(limit, each) for each in given)
            for limit in flow.slopes
            if limit in self.rooms
        }
        for limit, part in new.items():
            self.rooms[limit] -= part - old.get(limit, 0.0)
        self._parts[id_] = new

    def most(self, id_: str, flow: Flow, wanted: float) -> tuple[float, Hashable | None]:
        """How much of `wanted` fits, and the limit that stops the rest. An excess is never made worse."""
        sign, size, tightest = math.copysign(1.0, wanted), abs(wanted), None
        flowing, own = max(0.0, sign * flow.now), self._parts.get(id_, {})
        for limit, slope in flow.slopes.items():
            room = max(0.0, self.rooms.get(limit, math.inf)) + own.get(limit, 0.0)
            if flow.part(limit, sign * size) <= room + ROUNDING:
                continue
            present, further = sign * slope.present, max(sign * slope.least, sign * slope.most)
            if present > 0 and present * flowing > room:
                size, tightest = min(size, max(0.0, room) / present), limit
            elif further > 0:
                size, tightest = min(size, flowing + max(0.0, room - present * flowing) / further), limit
        return sign * size + 0.0, tightest

    def fill(self, flows: Mapping[str, Flow], stages: Iterable[Mapping[str, float]]) -> dict[str, float]:
        """Move devices from zero toward the flows of each stage in turn, as far as the limits allow."""
        given = dict.fromkeys(flows, 0.0)
        for wanted in stages:
            has_moved = True
            while has_moved:
                has_moved = False
                for id_, flow in flows.items():
                    most = self.most(id_, flow, wanted[id_])[0]
                    if abs(most) > abs(given[id_]):
                        has_moved |= abs(most - given[id_]) > SMALLEST_GAIN
                        given[id_] = most
                        self.place(id_, flow, most)
        return given
