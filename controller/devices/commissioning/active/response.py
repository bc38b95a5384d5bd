"""Estimate how a meter responds to one device's steps, while other loads change too.

A step is switched on and off several times. Each switching is one measurement, and their scatter gives the
uncertainty. A conclusion is drawn only if the whole confidence interval supports it.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from controller.devices.readings import MeterReading, Readings

LEAST_EDGES = 4  # Switchings. Fewer say too little about their own scatter.
_EDGES_PER_OUTLIER = 6  # One switching in this many may be left out: another load switched at that moment.
_SCALE_TOLERANCE = 0.25
"""How far a meter's response may be from the device's own power, as a share. It covers losses and lag."""

Pattern = tuple[int, ...]
"""For each phase: 1 if the meter's power rises with the step, -1 if it falls, and 0 if it does not change.
It has one item for a meter that gives only its total power."""


def powers_kw(meter: MeterReading) -> tuple[float, ...]:
    """A meter's power on each phase, or else its total alone."""
    return meter.powers_kw or (meter.power_kw,)


def power_of(device_id: str, readings: Readings) -> float | None:
    """The power that a charger or battery reports."""
    reading = readings.chargers.get(device_id) or readings.batteries.get(device_id)
    return reading.power_kw if reading else None


@dataclass(frozen=True, slots=True)
class Edge:
    """One switching of a step: the readings while it was on, minus those while it was off."""

    own_kw: float
    meters_kw: Mapping[str, tuple[float, ...]]

    @staticmethod
    def between(device_id: str, off: Sequence[Readings], on: Sequence[Readings]) -> "Edge | None":
        """None if the device had no reading. A meter that missed a reading is left out."""
        own = [[kw for each in side if (kw := power_of(device_id, each)) is not None] for side in (off, on)]
        if not all(own):
            return None
        meters_kw = {}
        for id_ in on[0].meters:
            if all(id_ in each.meters for each in (*off, *on)):
                low, high = (
                    [
                        statistics.fmean(phase)
                        for phase in zip(*(powers_kw(r.meters[id_]) for r in side), strict=False)
                    ]
                    for side in (off, on)
                )
                if len(low) == len(high):
                    meters_kw[id_] = tuple(b - a for a, b in zip(low, high, strict=True))
        return Edge(statistics.fmean(own[1]) - statistics.fmean(own[0]), meters_kw)


@dataclass(frozen=True, slots=True)
class MeterResponse:
    """The change on each phase of one meter, as a share of the size of the device's own step."""

    shares: tuple[float, ...]
    errors: tuple[float, ...]
    """Half the width of each share's confidence interval."""

    @staticmethod
    def of(meter_id: str, edges: Sequence[Edge]) -> "MeterResponse | None":
        """None until the meter has been read at enough switchings."""
        rows = [each.meters_kw[meter_id] for each in edges if meter_id in each.meters_kw]
        rows = [row for row in rows if len(row) == len(rows[0])]
        if len(rows) < LEAST_EDGES or not (step_kw := abs(statistics.median(each.own_kw for each in edges))):
            return None
        phases = [_estimate([kw / step_kw for kw in phase]) for phase in zip(*rows, strict=True)]
        return MeterResponse(tuple(share for share, _ in phases), tuple(error for _, error in phases))

    @property
    def is_off_scale(self) -> bool:
        """The meter clearly responds, and clearly by another amount than the device reports."""
        total, error = sum(map(abs, self.shares)), sum(self.errors)
        return min(total, abs(total - 1)) - error > _SCALE_TOLERANCE

    @property
    def pattern(self) -> Pattern | None:
        """The one way of sharing the step evenly among phases that the measurements support, if any."""
        if self.is_off_scale:
            return None
        fitting = [each for each in product((0, 1, -1), repeat=len(self.shares)) if self._fits(each)]
        return fitting[0] if len(fitting) == 1 else None

    @property
    def is_conclusive(self) -> bool:
        return self.is_off_scale or self.pattern is not None

    def _fits(self, pattern: Pattern) -> bool:
        # For a meter that sees nothing, the share to rule out is the smallest: a third on each phase.
        each_share = 1 / (sum(map(abs, pattern)) or len(pattern))
        return all(
            abs(share - sign * each_share) + error < each_share / 2
            for share, error, sign in zip(self.shares, self.errors, pattern, strict=True)
        )


def _estimate(values: list[float]) -> tuple[float, float]:
    """The mean without outliers, and half the width of its confidence interval."""
    middle = statistics.median(values)
    count = len(values) - len(values) // _EDGES_PER_OUTLIER
    kept = sorted(values, key=lambda value: abs(value - middle))[:count]
    student_t = 2.5 + 10 / (count - 1)  # Near Student's t for 99 %, from 3 degrees of freedom upwards.
    return statistics.fmean(kept), student_t * statistics.stdev(kept) / math.sqrt(count)
