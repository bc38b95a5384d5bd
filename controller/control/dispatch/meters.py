"""How much room the rest of the site leaves, by what the meters say."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.control.dispatch.background import Background, Own, observe
from controller.control.dispatch.ledger import Ledger, Network, Terms
from controller.control.dispatch.loads import Load
from controller.control.snapshot import Snapshot
from controller.devices.readings import MeterReading
from controller.site.model import GRID

MARGIN = 0.01
"""The part of a metered limit that is kept free, so that noise does not cross it."""

_Flow = tuple[float, Terms]


@dataclass(frozen=True, slots=True)
class MeterMemory:
    grid: Background | None = None
    lines: Mapping[int, Background] = field(default_factory=dict)
    flows: Mapping[str, _Flow] = field(default_factory=dict)
    """Each known device's power in the last cycle."""
    known: frozenset[str] = frozenset()
    other_kw: float | None = None


@dataclass(frozen=True, slots=True)
class Room:
    """What is left for our own devices together: chargers and batteries, less generation."""

    import_kw: float
    export_kw: float
    other_kw: float
    """The best guess of the other load, for saving money and never for holding a limit."""
    charging_a: list[float]
    discharging_a: list[float]
    circuits_a: Mapping[str, float]
    """For charging, on each circuit's fullest line."""
    metered: frozenset[int]
    """The conductors whose current a meter gives."""


def measure(
    network: Network, snapshot: Snapshot, loads: list[Load], before: MeterMemory, *, is_settling: bool
) -> tuple[Room, MeterMemory]:
    site, readings = network.site, snapshot.readings
    flows: dict[str, _Flow] = {load.charger.id: (load.uptake.drawn_kw, load.terms) for load in loads}
    flows |= {id_: (each.power_kw, network.balanced) for id_, each in readings.batteries.items()}
    flows |= {id_: (-each.power_kw, network.balanced) for id_, each in readings.generators.items()}
    known = frozenset((*readings.chargers, *readings.batteries, *readings.generators))

    drawn, joined, granted = (Ledger(network.ratings_a) for _ in range(3))
    for id_, (power_kw, terms) in flows.items():
        drawn.add(terms, power_kw)
        if id_ not in before.known:
            joined.add(terms, power_kw)
    for id_ in before.known - known:
        power_kw, terms = before.flows.get(id_, (0.0, ()))
        joined.add(terms, -power_kw)
    for load in loads:
        if load.uptake.share_kw > load.uptake.drawn_kw:
            granted.add(load.terms, load.uptake.share_kw - load.uptake.drawn_kw)

    grid = before.grid
    if meter := readings.meters.get(GRID):
        own = Own(drawn.total_kw, joined.total_kw, granted.total_kw)
        grid = observe(grid, snapshot.tick, meter.power_kw, own, _lag_s(network, snapshot, GRID))
        high_kw, low_kw = grid.high, grid.low
        # A battery that reports late would otherwise chase its own effect on the meter.
        other_kw = before.other_kw if is_settling and before.other_kw is not None else grid.middle
    else:
        # Losing the meter never makes room: the last estimate stands where it is the worse one.
        high_kw = other_kw = max(site.reserve_kw, grid.high if grid else 0.0)
        low_kw = min(0.0, grid.low if grid else 0.0)

    amperes_per_kw = 1000 / 3 / site.grid.phase_voltage_v
    reserves_a = {each.id: each.reserve_a for each in site.circuits} | {GRID: high_kw * amperes_per_kw}
    lines, metered = dict(before.lines), set()
    charging_a, discharging_a = list(network.ratings_a), list(network.ratings_a)
    for circuit_id, first in network.first.items():
        currents_a = _signed_currents(readings.meters.get(circuit_id))
        for index in range(first, first + 3):
            if currents_a:
                current = drawn.currents_a[index]
                own = Own(
                    math.copysign(abs(current), current.real),
                    joined.currents_a[index].real,
                    abs(granted.currents_a[index]),
                )
                lag_s = _lag_s(network, snapshot, circuit_id)
                line = observe(lines.get(index), snapshot.tick, currents_a[index - first], own, lag_s)
                lines[index] = line
                metered.add(index)
                charging_a[index] = charging_a[index] * (1 - MARGIN) - line.high
                discharging_a[index] += min(0.0, line.low)
            else:
                charging_a[index] -= max(reserves_a[circuit_id], lines[index].high if index in lines else 0.0)

    export_kw = snapshot.export_limit_kw * (1 - MARGIN) + low_kw
    if GRID in network.first:
        # What is fed in now relieves the main fuse, and is limited by it.
        first = network.first[GRID]
        fed_kw = sum(each.power_kw for each in readings.generators.values())
        for index in range(first, first + 3):
            charging_a[index] += fed_kw * amperes_per_kw
        fuse_kw = min(discharging_a[first : first + 3]) * (1 - MARGIN) / amperes_per_kw
        least_drawn_kw = min(each.real for each in drawn.currents_a[first : first + 3]) / amperes_per_kw
        export_kw = min(export_kw, fuse_kw + least_drawn_kw - drawn.total_kw)
    import_kw = snapshot.import_limit_kw * (1 - MARGIN) - high_kw
    circuits_a = {id_: min(charging_a[first : first + 3]) for id_, first in network.first.items()}
    room = Room(import_kw, export_kw, other_kw, charging_a, discharging_a, circuits_a, frozenset(metered))
    return room, MeterMemory(grid, lines, flows, known, other_kw)


def _lag_s(network: Network, snapshot: Snapshot, meter_id: str) -> float:
    return network.site.meters[meter_id].lag_s + snapshot.readings.held_s.get(meter_id, 0.0)


def _signed_currents(meter: MeterReading | None) -> list[float] | None:
    if meter is None or meter.currents_a is None:
        return None
    directions = meter.powers_kw or (meter.power_kw,) * 3
    return [math.copysign(amperes, way) for amperes, way in zip(meter.currents_a, directions, strict=True)]
