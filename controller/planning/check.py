"""The safety check of a plan: every power and energy is possible and within its limits at every moment."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import permutations

import numpy as np

from controller.planning.problem import Problem, SharedLimit, Vehicle
from controller.planning.replay import Floats, Replay, ReplayedStay

TOLERANCE = 1e-4
"""In kW, kWh or A: well above the solver's rounding, and well below what any meter shows."""


class UnsafePlanError(Exception):
    """A strategy made a plan that cannot be followed. That is a fault in the strategy, never in the input."""


def check(replay: Replay) -> None:
    """Raise UnsafePlanError, with the first ten violations, if there is any."""
    if found := list(violations(replay)):
        raise UnsafePlanError("; ".join(found[:10]))


def violations(replay: Replay) -> Iterator[str]:
    if not np.isfinite(replay.grid_kw).all():
        yield "a power is not a number"
        return
    for stay in replay.visits:
        yield from (f"{stay.store.id}: {cause}" for cause in _store_violations(stay))
    yield from _site_violations(replay)


def _store_violations(stay: ReplayedStay) -> Iterator[str]:
    store, power_kw, after_kwh = stay.store, stay.power_kw, stay.energy_kwh[1:]
    if not stay.is_idle_when_away:
        yield "has power while it is away"
    if not len(power_kw):
        return
    if power_kw.max() > store.max_charge_kw + TOLERANCE:
        yield f"charges at {power_kw.max():g} kW"
    if power_kw.min() < -store.max_discharge_kw - TOLERANCE:
        yield f"discharges at {-power_kw.min():g} kW"
    if ((power_kw > TOLERANCE) & (after_kwh > store.max_kwh + TOLERANCE)).any():
        yield "is charged above max_kwh"
    if ((power_kw < -TOLERANCE) & (after_kwh < store.min_kwh - TOLERANCE)).any():
        yield "is discharged below min_kwh"
    if not isinstance(store, Vehicle):
        return
    if stay.first_slot == 0 and not _is_a_setting(store, power_kw[0]):
        yield f"its charger cannot give {power_kw[0]:g} kW"
    if store.uninterruptible and len(active := np.flatnonzero(np.abs(power_kw) > TOLERANCE)):
        is_running = stay.first_slot == 0 and (store.power_now_kw or 0) > 0
        run_kw = power_kw[0 if is_running else active[0] : active[-1]]
        if (run_kw < max(store.min_charge_kw - TOLERANCE, TOLERANCE)).any():
            yield "is interrupted"


def _is_a_setting(car: Vehicle, power_kw: float) -> bool:
    if power_kw <= TOLERANCE or power_kw >= car.max_charge_kw - TOLERANCE:
        return True
    above_kw = power_kw - car.min_charge_kw
    return above_kw >= -TOLERANCE and (
        not car.step_kw or abs(math.remainder(above_kw, car.step_kw)) <= TOLERANCE
    )


def _site_violations(replay: Replay) -> Iterator[str]:
    problem = replay.problem
    # Between two of these moments nothing changes.
    moments_s = np.union1d(replay.edges_s, [time for v in replay.visits for time in (v.begins_s, v.ends_s)])[
        :-1
    ]
    slot = np.searchsorted(replay.edges_s, moments_s, side="right") - 1
    drawn_kw: dict[tuple[str | None, str], Floats] = defaultdict(lambda: np.zeros(len(slot)))
    for stay in replay.visits:
        there = slice(*moments_s.searchsorted((stay.begins_s, stay.ends_s)))
        drawn_kw[stay.store.circuit, stay.store.wiring][there] += stay.power_kw[slot[there] - stay.first_slot]

    def at_moments(series: object) -> Floats:
        return np.broadcast_to(np.asarray(series, dtype=float), problem.slots)[slot]

    def exceeds(what: str, value: Floats, limit: object) -> Iterator[str]:
        excess = value - at_moments(limit)
        if excess.max() > TOLERANCE * (1 + np.abs(value).max() / 100):
            yield f"{what} is {excess.max():g} over its limit in slot {slot[excess.argmax()]}"

    stores_kw = sum(drawn_kw.values(), np.zeros(len(slot)))
    most_import_kw = np.maximum(
        problem.import_limit_kw, replay.unmet_kw + _trapped_kw(problem, problem.shared_limits)
    )
    yield from exceeds("import", at_moments(replay.grid_kw), most_import_kw)
    yield from exceeds("export", at_moments(-replay.grid_kw), problem.export_limit_kw)
    yield from exceeds("curtailment", at_moments(replay.curtailed_kw), problem.generation_kw)
    yield from exceeds("generation", at_moments(-replay.curtailed_kw), 0)
    # Within a slot, curtailment follows the cars as they come and go.
    yield from exceeds("momentary import", stores_kw + at_moments(replay.unmet_kw), most_import_kw)
    yield from exceeds("momentary export", -stores_kw - at_moments(problem.load_kw), problem.export_limit_kw)

    circuits = {each.id: each for each in problem.circuits}
    currents = {each: np.zeros((3, len(slot)), dtype=complex) for each in circuits}
    for (circuit, wiring), power_kw in drawn_kw.items():
        current = np.outer(_amperes_per_kw(wiring, problem.phase_voltage_v), power_kw)
        while circuit is not None:
            currents[circuit] += current
            circuit = circuits[circuit].parent
    for name, current in currents.items():
        yield from exceeds(f"circuit {name}", np.abs(current).max(axis=0), circuits[name].limit_a)

    if problem.imbalance_a is not None:
        active_a = np.zeros((3, len(slot)))
        for (_, wiring), power_kw in drawn_kw.items():
            # The active current is the part that is in phase with its own voltage.
            turned = np.exp(2j * np.pi * np.arange(3) / 3) * _amperes_per_kw(wiring, problem.phase_voltage_v)
            active_a += np.outer(turned.real, power_kw)
        for high, low in permutations(range(3), 2):
            room_a = max(0.0, problem.imbalance_a - problem.uneven_load_a[high] + problem.uneven_load_a[low])
            yield from exceeds(f"L{high + 1} above L{low + 1}", active_a[high] - active_a[low], room_a)
    for what, value_kw, limit_kw in _rules(replay):
        yield from exceeds(what, at_moments(value_kw), limit_kw)


def _rules(replay: Replay) -> Iterator[tuple[str, Floats, object]]:
    """Each shared limit and each rule of the batteries, as a power and its limit in each slot."""
    problem, count = replay.problem, len(replay.problem.batteries)
    for n, (limit, passing_kw) in enumerate(zip(problem.shared_limits, replay.shared_kw, strict=True)):
        yield f"output of shared limit {n}", passing_kw - limit.generation_kw, limit.limit_kw
        yield f"input of shared limit {n}", -passing_kw, limit.limit_kw
    if problem.shared_limits:
        yield "generation behind the shared limits", replay.clipped_kw, replay.curtailed_kw

    def flow_kw(rule: str, sign: int) -> Floats:
        is_bound = np.array([not getattr(each, rule) for each in problem.batteries], dtype=bool)
        return np.asarray(np.maximum(sign * replay.power_kw[:count][is_bound], 0).sum(axis=0))

    cars_kw = replay.power_kw[count:].sum(axis=0)
    deficit_kw = replay.unmet_kw + _trapped_kw(problem, problem.shared_limits)
    bound = {each.id for each in problem.batteries if not each.charge_from_grid}
    own_kw = _trapped_kw(problem, [each for each in problem.shared_limits if bound & set(each.stores)])
    surplus_kw = -replay.unmet_kw - replay.curtailed_kw - cars_kw
    is_charging = (replay.power_kw[count:] > TOLERANCE).any(axis=0)
    yield "charge from the grid", flow_kw("charge_from_grid", 1), np.maximum(surplus_kw, own_kw)
    yield "discharge to the grid", flow_kw("discharge_to_grid", -1), np.maximum(deficit_kw + cars_kw, 0)
    yield "discharge to cars", flow_kw("discharge_to_cars", -1) * is_charging, np.maximum(deficit_kw, 0)


def _trapped_kw(problem: Problem, limits: Iterable[SharedLimit]) -> Floats:
    """The generation that cannot pass these limits while their stores are idle."""
    beyond_kw = (np.maximum(np.subtract(each.generation_kw, each.limit_kw), 0) for each in limits)
    return sum(beyond_kw, np.zeros(problem.slots))


def _amperes_per_kw(wiring: str, phase_voltage_v: float) -> list[complex]:
    """The current phasor on each phase. It is derived here again, so that it is independent of the model."""
    volts = [cmath.rect(phase_voltage_v, -2 * math.pi * phase / 3) for phase in range(3)]
    phases = [int(name[1]) - 1 for name in wiring.split("-")]
    currents = [0j, 0j, 0j]
    if len(phases) == 2:
        current = 1000 / (volts[phases[0]] - volts[phases[1]]).conjugate()
        currents[phases[0]], currents[phases[1]] = current, -current
    else:
        for phase in phases:
            currents[phase] = 1000 / len(phases) / volts[phase].conjugate()
    return currents
