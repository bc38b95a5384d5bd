"""Generators on circuits, on one phase or in hybrid inverters, as the planner's Problem holds them."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from controller.planning.problem import MAX_SHARED_LIMITS, Battery, Circuit, SharedLimit, Vehicle
from controller.scheduling.problem_limits import LARGEST, clamp
from controller.scheduling.problem_stores import main_fuse
from controller.series.series import Floats
from controller.site.equipment import Generator
from controller.site.model import Site
from controller.wiring import Wiring


def shared_limits(
    site: Site,
    each_kw: Mapping[str, Floats],
    total_kw: Floats,
    batteries: Sequence[Battery],
    vehicles: Sequence[Vehicle],
) -> tuple[SharedLimit, ...]:
    """One for each hybrid inverter, and one for the other generators of each circuit and wiring.

    Each has the tightest limit above it to itself. Where several share that limit, dispatch divides it.
    """
    groups: dict[object, list[Generator]] = defaultdict(list)
    for each in site.generators:
        groups[each.id if each.battery else (each.circuit, frozenset(each.phases.lines))].append(each)
    found, left_kw = [], total_kw
    for generators in groups.values():
        first = generators[0]
        if math.isinf(limit_kw := _limit_kw(site, first)):
            continue
        if first.battery:
            stores = [each.id for each in batteries if each.id == first.battery]
        else:
            stores = [
                each.id
                for each in (*batteries, *vehicles)
                if each.circuit == (first.circuit or main_fuse(site))
                and set(Wiring.parse(each.wiring).lines) == set(first.phases.lines)
                and each.id not in site.hybrids
            ]
        power_kw = np.nan_to_num(np.sum([each_kw[each.id] for each in generators], axis=0)).clip(0, left_kw)
        left_kw = left_kw - power_kw
        found.append(
            SharedLimit(
                limit_kw=clamp(limit_kw), generation_kw=tuple(power_kw.tolist()), stores=tuple(stores)
            )
        )
    return tuple(found[:MAX_SHARED_LIMITS])


def _limit_kw(site: Site, generator: Generator) -> float:
    limits_a = [each.limit_a for each in site.circuits_above(generator.circuit)]
    if len(generator.phases.lines) == 1:
        limits_a.append(site.grid.limit_a or math.inf)
        # Single-phase generators on all three phases balance each other.
        if len({each.wiring for each in site.generators if len(each.phases.lines) == 1}) < 3:
            limits_a.append(site.grid.imbalance_a or math.inf)
    conductors_kw = min(limits_a, default=math.inf) * generator.phases.kw_per_a(site.grid.phase_voltage_v)
    return min(conductors_kw, generator.ac_limit_kw or math.inf)


def with_generation(
    site: Site, circuit: Circuit, each_kw: Mapping[str, Floats], now_kw: Mapping[str, float]
) -> Circuit:
    """A circuit's room includes what its generators give now. This lets it follow their forecast."""
    behind = [each for each in site.inverters_behind[circuit.id] if isinstance(each, Generator)]
    if not (even := [each.id for each in behind if len(each.phases.lines) == 3]):
        return circuit
    change_kw = np.nan_to_num(np.sum([each_kw[id_] - now_kw.get(id_, 0.0) for id_ in even], axis=0))
    limits_a = circuit.limit_a + change_kw * 1000 / 3 / site.grid.phase_voltage_v
    return circuit.model_copy(update={"limit_a": tuple(limits_a.clip(0, LARGEST).round(3).tolist())})


def on_kept_circuits(
    site: Site, batteries: Sequence[Battery], circuits: Sequence[Circuit]
) -> tuple[Battery, ...]:
    """A Problem may hold only some of the circuits. A battery then goes to the nearest one above it."""
    kept = {each.id for each in circuits}

    def nearest(battery: Battery) -> str | None:
        above = site.circuits_above(site.inverters[battery.id].circuit)
        return next((each.id for each in above if each.id in kept), main_fuse(site))

    return tuple(each.model_copy(update={"circuit": nearest(each)}) for each in batteries)
