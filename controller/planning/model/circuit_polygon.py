"""Circuit limits as linear rows.

The current on a phase is a sum of phasors, and must stay inside a circle. The model keeps it inside a polygon
whose corners are on that circle. There is one row for each side of the polygon in each slot.
"""

from collections import defaultdict
from functools import cache
from typing import Any

import numpy as np

from controller.planning.arrays import Floats, sums
from controller.planning.milp.compiler import Groups
from controller.planning.problem_arrays import ProblemArrays
from controller.wiring import Wiring

CORNERS = np.radians([-180, -165, -150, -120, -90, -60, -30, -15, 0, 15, 30, 60, 90, 120, 150, 165, 180])
"""Closest together within 30 degrees of the voltage, where stores that all flow one way put the current."""


@cache
def sides(wirings: tuple[str, ...], two_way: bool, can_cancel: bool, phase_voltage_v: float) -> Floats:
    """For each side that these wirings can reach, the amperes that a kW on each wiring counts for."""
    normals, half_widths = (CORNERS[1:] + CORNERS[:-1]) / 2, np.diff(CORNERS) / 2
    rows = []
    for phase in np.array([Wiring.parse(each).phasors_per_kw(phase_voltage_v) for each in wirings]).T:
        angles = np.angle(phase[phase != 0])
        if not len(angles):
            continue
        if np.ptp(angles) < 1e-9:
            rows.append(np.abs(phase))
            continue
        for normal, half_width in zip(normals, half_widths, strict=True):
            if can_cancel or angles.min() < normal < angles.max():
                rows.append((phase * np.exp(-1j * normal)).real / np.cos(half_width))
    return np.unique(np.round(rows + [-each for each in rows if two_way], 12) + 0.0, axis=0)


def polygon_data(arrays: ProblemArrays, data: dict[str, Any]) -> dict[str, Any]:
    """The data of the polygons' rows. A side that cannot be reached even at full power is left out."""
    problem = arrays.problem
    parents = {each.id: each.parent for each in problem.circuits}
    stores = problem.stores
    below = defaultdict(list)
    for number, store in enumerate(stores):
        circuit_id = store.circuit
        while circuit_id is not None:
            below[circuit_id].append(number)
            circuit_id = parents[circuit_id]

    none = np.empty(0, dtype=np.intp)
    found: list[tuple[Any, ...]] = [(none, none, none, none, none)]
    count = 0
    for circuit in problem.circuits:
        if not (numbers := below[circuit.id]):
            continue
        wirings = tuple(sorted({stores[n].wiring for n in numbers}))
        kind = np.full(len(stores), -1)
        kind[numbers] = [wirings.index(stores[n].wiring) for n in numbers]
        cells = np.flatnonzero(kind[arrays.store] >= 0)
        charge_kw, discharge_kw = data["most_charge_kw"][cells], data["most_discharge_kw"][cells]
        is_battery = ~arrays.is_vehicle[arrays.store[cells]]
        amps = sides(wirings, bool(discharge_kw.any()), bool(is_battery.any()), problem.phase_voltage_v)

        # A row for each side and a column for each cell.
        amps = amps[:, kind[arrays.store[cells]]]
        place = np.arange(len(amps))[:, None] * problem.slots + arrays.slot[cells]
        limit_a = np.tile(arrays.per_slot(circuit.limit_a), len(amps))
        worst_a = np.maximum(amps * charge_kw, -amps * discharge_kw)
        can_break = sums(place.ravel(), worst_a.ravel(), len(limit_a)) > limit_a
        side, cell = np.nonzero(can_break[place] & ((worst_a > 0) | is_battery))
        row = count + np.cumsum(can_break)[place[side, cell]] - 1
        # A car can be unplugged at any moment, so only a battery is counted on to cancel current.
        amps, least = amps[side, cell], np.where(is_battery[cell], -np.inf, 0)
        found.append(
            (limit_a[can_break], row, cells[cell], np.maximum(amps, least), np.maximum(-amps, least))
        )
        count += int(can_break.sum())

    limit_a, row, cell, charge_amps, discharge_amps = map(np.concatenate, zip(*found, strict=True))
    return {
        "polygon_sides": np.arange(count),
        "limit_a": limit_a,
        "loads": np.arange(len(cell)),
        "loads_on": Groups.of(row, count),
        "load_cell": cell,
        "a_per_charge_kw": charge_amps,
        "a_per_discharge_kw": discharge_amps,
    }
