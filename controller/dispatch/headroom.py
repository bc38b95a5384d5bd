"""How much room the rest of the site leaves, by what the meters say."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.devices.readings import ChargerState, MeterReading
from controller.dispatch.chargers import Load
from controller.dispatch.line_currents import Ledger, Network, Terms, in_phase_a
from controller.dispatch.other_load import Background, Own, observe
from controller.dispatch.snapshot import Snapshot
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
    limits_a: list[float]
    """By conductor, as are the next two."""
    charging_a: list[float]
    """The other load less generation, which charging comes on top of."""
    discharging_a: list[float]
    """The same for discharging: what flows back already."""
    circuits_a: Mapping[str, float]
    """What is left for charging, on each circuit's fullest line."""
    metered: frozenset[int]
    """The conductors whose current a meter gives."""
    voltage_v: float


def measure(
    network: Network, snapshot: Snapshot, loads: list[Load], before: MeterMemory, *, is_settling: bool
) -> tuple[Room, MeterMemory]:
    site, readings = network.site, snapshot.readings
    flows: dict[str, _Flow] = {load.charger.id: (load.uptake.drawn_kw, load.terms) for load in loads}
    flows |= {id_: (each.power_kw, network.balanced) for id_, each in readings.batteries.items()}
    flows |= {id_: (-each.power_kw, network.balanced) for id_, each in readings.generators.items()}
    known = frozenset((*readings.chargers, *readings.batteries, *readings.generators))

    drawn, joined, granted, withdrawn = ledgers = [Ledger(network.ratings_a) for _ in range(4)]
    for id_, (power_kw, terms) in flows.items():
        drawn.add(terms, power_kw)
        if id_ not in before.known:
            joined.add(terms, power_kw)
    for id_ in before.known - known:
        power_kw, terms = before.flows.get(id_, (0.0, ()))
        joined.add(terms, -power_kw)
    for load in loads:
        if load.uptake.share_kw > load.uptake.drawn_kw and load.state is not ChargerState.FULL:
            granted.add(load.terms, load.uptake.share_kw - load.uptake.drawn_kw)
        elif load.uptake.over_since is not None and not load.uptake.is_stuck(snapshot.tick):
            withdrawn.add(load.terms, load.uptake.drawn_kw - load.uptake.share_kw)

    grid = before.grid
    if meter := readings.meters.get(GRID):
        own = Own(*(each.total_kw for each in ledgers))
        grid = observe(grid, snapshot.tick, meter.power_kw, own, _lag_s(network, snapshot, GRID))
        high_kw, low_kw = grid.high, grid.low
        # A battery that reports late would otherwise chase its own effect on the meter.
        other_kw = before.other_kw if is_settling and before.other_kw is not None else grid.middle
    else:
        # Losing the meter never makes room: the last estimate stands where it is the worse one.
        high_kw = other_kw = max(site.reserve_kw, grid.high if grid else 0.0)
        low_kw = min(0.0, grid.low if grid else 0.0)

    amperes_per_kw = 1000 / 3 / network.voltage_v
    lines = _lines(network, snapshot, before.lines, ledgers, high_kw * amperes_per_kw)
    limits_a, charging_a, metered = lines.limits_a, lines.charging_a, lines.metered

    export_kw = snapshot.export_limit_kw * (1 - MARGIN) + low_kw
    fed_kw = sum(each.power_kw for each in readings.generators.values())
    for index, _ in network.balanced:
        # What is fed in relieves the main fuse, and is limited by it, on the line that draws least.
        charging_a[index] -= fed_kw * amperes_per_kw
        current = drawn.currents_a[index]
        least_a = current.real + (
            lines.backgrounds[index].low if index in metered else low_kw * amperes_per_kw
        )
        spare_a = in_phase_a(limits_a[index], current) + least_a
        export_kw = min(export_kw, spare_a / amperes_per_kw - drawn.total_kw)
    import_kw = (
        snapshot.import_limit_kw * (1 - MARGIN) - high_kw - sum(snapshot.import_margins_kw.get(GRID, ()))
    )
    circuits_a = {
        id_: min(limits_a[index] - charging_a[index] for index in range(first, first + 3))
        for id_, first in network.first.items()
    }
    room = Room(
        import_kw,
        export_kw,
        other_kw,
        limits_a,
        charging_a,
        lines.discharging_a,
        circuits_a,
        frozenset(metered),
        network.voltage_v,
    )
    return room, MeterMemory(grid, lines.backgrounds, flows, known, other_kw)


@dataclass(frozen=True, slots=True)
class _Lines:
    backgrounds: dict[int, Background]
    limits_a: list[float]
    charging_a: list[float]
    discharging_a: list[float]
    metered: set[int]


def _lines(
    network: Network,
    snapshot: Snapshot,
    before: Mapping[int, Background],
    ledgers: list[Ledger],
    grid_reserve_a: float,
) -> _Lines:
    """Other load on each conductor: as its meter says, or else its reserve and what is known below it."""
    site, count = network.site, len(network.ratings_a)
    drawn = ledgers[0].currents_a
    lines = _Lines(dict(before), list(network.ratings_a), [0.0] * count, [0.0] * count, set())
    reserves_a = {each.id: each.reserve_a for each in site.circuits}
    for circuit_id, first in network.first.items():
        meter, feeder = snapshot.readings.meters.get(circuit_id), network.feeders.get(circuit_id)
        for line, index in enumerate(range(first, first + 3)):
            if meter is None or meter.currents_a is None:
                below_a, last_a = lines.charging_a[index], before[index].high if index in before else 0.0
                reserve_a = (
                    max(below_a, grid_reserve_a) if circuit_id == GRID else below_a + reserves_a[circuit_id]
                )
                lines.charging_a[index] = max(reserve_a, last_a)
            else:
                active_a, unexplained_a = _split(meter, line, drawn[index].imag, network.voltage_v)
                own = Own(*(each.currents_a[index].real for each in ledgers))
                lag_s = _lag_s(network, snapshot, circuit_id)
                seen = lines.backgrounds[index] = observe(
                    before.get(index), snapshot.tick, active_a, own, lag_s
                )
                lines.metered.add(index)
                lines.limits_a[index] = max(0.0, lines.limits_a[index] * (1 - MARGIN) - unexplained_a)
                lines.charging_a[index], lines.discharging_a[index] = seen.high, max(0.0, -seen.low)
            if margins_kw := snapshot.import_margins_kw.get(circuit_id):
                lines.charging_a[index] += 1000 * margins_kw[line] / network.voltage_v
            if feeder is not None:
                lines.charging_a[feeder + line] += max(0.0, lines.charging_a[index])
    return lines


def _lag_s(network: Network, snapshot: Snapshot, meter_id: str) -> float:
    return network.site.meters[meter_id].lag_s + snapshot.readings.ages_s.get(meter_id, 0.0)


def _split(meter: MeterReading, line: int, own_sideways_a: float, volts: float) -> tuple[float, float]:
    """A line's in-phase current with its sign, and what others' reactive current adds to the total."""
    assert meter.currents_a is not None
    total_a = meter.currents_a[line]
    if meter.powers_kw is None:
        return math.copysign(in_phase_a(total_a, own_sideways_a * 1j), meter.power_kw), 0.0
    active_a = (
        1000 * meter.powers_kw[line] / (max(meter.voltages_v[line], volts / 2) if meter.voltages_v else volts)
    )
    return active_a, max(0.0, total_a - math.hypot(active_a, own_sideways_a))
