"""Putting the site as it is now into a problem for the planner."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from controller.clock import as_datetime
from controller.control.demand import Demand, month_of
from controller.control.dispatch.decide import Decision
from controller.control.dispatch.meters import MARGIN
from controller.control.dispatch.uptake import Uptake
from controller.control.foresight import Foresight, shortfall_per_kwh
from controller.control.limits import grid_limits_kw
from controller.control.snapshot import Car, Snapshot
from controller.forecast.arrivals import Pool
from controller.forecast.outlook import Forecaster, Outlook
from controller.planning.problem import MAX_STAY_SLOTS, Battery, Circuit, Milestone, Problem, Vehicle
from controller.planning.strategies import EXPECTS_CARS
from controller.series.series import Floats
from controller.site.equipment import Charger
from controller.site.model import GRID, Site
from controller.store.records import OutsideLimit
from controller.wiring import LINES

_LONGEST_STAY_S = 30 * 86_400
_LARGEST_KWH = 1e5
_SAME_S, _SAME_KWH = 30.0, 0.001
_BUSY_SPREAD, _BUSY_CHANCE = 1.5, 0.1
_EXPECTED = "expected "


def is_expected(vehicle_id: str) -> bool:
    """Whether it stands for cars still to come. A real car has its session's id, which holds a slash."""
    return vehicle_id.startswith(_EXPECTED) and "/" not in vehicle_id


def cars_to_plan(snapshot: Snapshot, decision: Decision) -> dict[str, Car]:
    """By charger id: those that can take or give power now."""
    uptakes = decision.memory.chargers
    return {
        id_: car
        for id_, car in snapshot.cars.items()
        if id_ in decision.available
        and (car.wants_more or car.spare_kwh is not None)
        and not uptakes[id_].is_idle(snapshot.tick)
    }


def build_problem(
    site: Site,
    snapshot: Snapshot,
    decision: Decision,
    forecaster: Forecaster,
    demand: Demand,
    limits: Sequence[OutsideLimit],
    foresight: Foresight,
) -> Problem:
    time, slot_s = snapshot.time, 60 * site.control.slot_minutes
    start = time // slot_s * slot_s
    edges = start + slot_s * np.arange(math.ceil(site.control.horizon_hours * 3600 / slot_s) + 1.0)
    outlook = forecaster.outlook(time, edges)
    meter = snapshot.readings.meters.get(GRID)
    load_kw, generation_kw = outlook.load_kw.copy(), outlook.generation_kw.copy()
    if meter is None:
        load_kw[0] = max(load_kw[0], decision.room.other_kw)
    # Generation that we do not read shows as negative load.
    generation_kw += np.maximum(0.0, -load_kw)
    bounds = [
        grid_limits_kw(site.grid, limits, max(edge, time), edge + slot_s) for edge in edges[:-1].tolist()
    ]
    import_kw, export_kw = (_series([each[way] * (1 - MARGIN) for each in bounds]) for way in (0, 1))
    month_end = month_of(time, site.zone)[1]
    uptakes = decision.memory.chargers
    worth = shortfall_per_kwh(site.tariff, outlook.buy_per_kwh)
    batteries = _batteries(site, snapshot, outlook)
    vehicles = [
        _vehicle(site, site.chargers[id_], car, uptakes[id_], time, worth)
        for id_, car in _within_size(cars_to_plan(snapshot, decision), edges).items()
    ]
    if site.control.strategy in EXPECTS_CARS:
        # Without a battery, cars that come after all of these have left change nothing that is decided now.
        last = math.inf if batteries else max((each.departure.timestamp() for each in vehicles), default=0)
        parked_since = [car.arrival for car in snapshot.cars.values()]
        pools = foresight.arrivals(time, float(edges[1]), min(last, float(edges[-1])), parked_since)
        # A battery that is sold down to what the usual day needs has nothing left for a busy one.
        spread = _BUSY_SPREAD / math.sqrt(1 + sum(each.cars for each in pools)) if batteries else 0.0
        vehicles += [_expected(site, n, pool, worth, spread) for n, pool in enumerate(pools, 1)]
    aims_kw = [
        foresight.peak_kw(time, each, forecaster.prices, worth)
        if site.control.strategy == "cost" and each < edges[-1]
        else 0.0
        for each in (time, month_end)
    ]
    return Problem(
        start=as_datetime(start),
        slot_minutes=site.control.slot_minutes,
        elapsed_s=time - start,
        buy_per_kwh=tuple(outlook.buy_per_kwh.tolist()),
        sell_per_kwh=tuple(outlook.sell_per_kwh.tolist()),
        generation_kw=tuple(np.maximum(0.0, generation_kw).round(4).tolist()),
        load_kw=tuple(np.maximum(0.0, load_kw).round(4).tolist()),
        import_limit_kw=import_kw,
        export_limit_kw=export_kw,
        grid_ramp_kw_per_minute=site.grid.ramp_kw_per_minute,
        grid_now_kw=meter.power_kw if meter else None,
        demand_charge_per_kw=site.tariff.demand_charge_per_kw,
        peak_so_far_kw=demand.peak_kw,
        quarter_imported_kwh=demand.imported_kwh(time, 0.0),
        month_end=as_datetime(month_end) if month_end < edges[-1] else None,
        expected_peak_kw=aims_kw[0],
        next_expected_peak_kw=aims_kw[1],
        phase_voltage_v=site.grid.phase_voltage_v,
        circuits=_circuits(site, decision, load_kw - generation_kw),
        batteries=batteries,
        vehicles=tuple(vehicles),
        settings=site.control,
    )


def _within_size(cars: dict[str, Car], edges: Floats) -> dict[str, Car]:
    """Where their milestones would make too large a problem, drivers are taken at their word."""
    slots = sum(
        (min(max([car.departure, *(each.departure for each in car.prospects)]), edges[-1]) - edges[0])
        / (edges[1] - edges[0])
        * (1 + len(car.prospects))
        for car in cars.values()
    )
    if slots < 0.9 * MAX_STAY_SLOTS:
        return cars
    return {id_: replace(car, doubted_kwh=0.0, prospects=()) for id_, car in cars.items()}


def _series(values: Sequence[float]) -> float | tuple[float, ...]:
    return values[0] if len(set(values)) == 1 else tuple(values)


def _root(site: Site) -> str | None:
    return GRID if site.grid.limit_a else None


def _circuits(site: Site, decision: Decision, net_load_kw: np.ndarray) -> tuple[Circuit, ...]:
    """Other load on a circuit is taken to stay as it is now."""
    room_a: Mapping[str, float] = decision.room.circuits_a
    circuits = [
        Circuit(id=each.id, parent=each.parent or _root(site), limit_a=max(0.0, room_a[each.id]))
        for each in site.circuits
    ]
    if site.grid.limit_a:
        change_a = (net_load_kw - net_load_kw[0]) * 1000 / 3 / site.grid.phase_voltage_v
        limits_a = np.clip(room_a[GRID] - change_a, 0.0, None).round(3).tolist()
        circuits.append(Circuit(id=GRID, limit_a=_series(limits_a)))
    return tuple(circuits)


def _batteries(site: Site, snapshot: Snapshot, outlook: Outlook) -> tuple[Battery, ...]:
    batteries = []
    for battery in site.batteries:
        reading = snapshot.readings.batteries.get(battery.id)
        if reading is None or reading.fault:
            continue
        kwh_per_percent = battery.capacity_kwh / 100
        # What is left at the end will at least spare buying in the cheaper hours.
        spared = float(np.quantile(outlook.buy_per_kwh, 0.25)) * battery.discharge_efficiency
        batteries.append(
            Battery(
                id=battery.id,
                energy_kwh=max(0.0, reading.soc_percent) * kwh_per_percent,
                min_kwh=battery.min_soc_percent * kwh_per_percent,
                max_kwh=battery.max_soc_percent * kwh_per_percent,
                max_charge_kw=_allowed(
                    battery.max_charge_kw, reading.max_charge_kw, reading.soc_percent > 85
                ),
                max_discharge_kw=_allowed(
                    battery.max_discharge_kw, reading.max_discharge_kw, reading.soc_percent < 15
                ),
                charge_efficiency=battery.charge_efficiency,
                discharge_efficiency=battery.discharge_efficiency,
                wear_per_kwh=battery.wear_per_kwh,
                value_per_kwh=max(0.0, 0.98 * (spared - battery.wear_per_kwh)),
                ramp_kw_per_minute=battery.ramp_kw_per_minute,
                power_now_kw=reading.power_kw,
                circuit=_root(site),
            )
        )
    return tuple(batteries)


def _allowed(rated_kw: float, bms_kw: float | None, is_near_end: bool) -> float:
    """A BMS's limit is taken to last, unless it only guards the end that the battery is near now."""
    return rated_kw if bms_kw is None or is_near_end else min(rated_kw, max(0.0, bms_kw))


def _expected(site: Site, number: int, pool: Pool, per_missing_kwh: float, spread: float) -> Vehicle:
    """`spread` is how much more than usual a busy day brings."""
    energy_kwh = min(round(pool.energy_kwh, 3), _LARGEST_KWH)
    departure, busy_kwh = as_datetime(round(pool.departure) + 1), energy_kwh * (1 + spread)
    busy = Milestone(by=departure, energy_kwh=busy_kwh, shortfall_per_kwh=_BUSY_CHANCE * per_missing_kwh)
    return Vehicle(
        id=f"{_EXPECTED}{number}",
        arrival=as_datetime(round(pool.arrival)),
        departure=departure,
        energy_kwh=0,
        target_kwh=energy_kwh,
        max_kwh=busy_kwh,
        max_charge_kw=round(pool.max_kw * (1 + spread), 3),
        milestones=(busy,) if spread else (),
        shortfall_per_kwh=per_missing_kwh,
        circuit=_root(site),
    )


def _vehicle(
    site: Site, charger: Charger, car: Car, uptake: Uptake, time: float, per_missing_kwh: float
) -> Vehicle:
    """Energies are as the charger counts them, so that in a shortage no car's losses count against it."""
    round_trip = site.drivers.efficiency**2
    above_floor_kwh = min((car.spare_kwh or 0.0) / round_trip, _LARGEST_KWH)
    energy_kwh = max(0.0, above_floor_kwh)
    target_kwh = energy_kwh + min(car.promised_kwh, _LARGEST_KWH)
    part = uptake.scale / uptake.gain
    max_kw = min(charger.max_kw * part, uptake.appetite_kw)
    min_kw = min(charger.min_kw * part, max_kw)
    departure = car.departure
    if car.prospects and not car.promised_kwh:
        departure = max(each.departure for each in car.prospects)
    departure = min(departure, time + _LONGEST_STAY_S)
    if car.charge_now:
        departure = min(departure, time + 3600 * car.needed_kwh / max_kw)
    least_kwh = min_kw * site.control.slot_minutes / 60 if car.wants_more else 0.0
    milestones = _milestones(car, energy_kwh, least_kwh, departure, per_missing_kwh)
    most_kwh = max([target_kwh, *(each.energy_kwh for each in milestones)])
    lines = [charger.wiring.lines[terminal] for terminal in uptake.terminals]
    return Vehicle(
        id=car.session_id,
        arrival=as_datetime(min(car.arrival, time)),
        departure=as_datetime(max(departure, time + 1)),
        energy_kwh=energy_kwh,
        min_kwh=min(max(0.0, -above_floor_kwh), target_kwh),
        target_kwh=target_kwh,
        # Dispatch stops at the target, but a plan needs room for a whole slot at the least power.
        max_kwh=most_kwh + least_kwh,
        min_charge_kw=min_kw,
        max_charge_kw=max_kw,
        # Where the need is an estimate, whole steps are not worth the search: dispatch rounds, and hands on.
        step_kw=0.0 if car.prospects else charger.step_kw * part,
        max_discharge_kw=0.0 if car.spare_kwh is None or car.charge_now else charger.max_discharge_kw,
        discharge_efficiency=round_trip,
        wear_per_kwh=site.drivers.wear_per_kwh,
        compensation_per_kwh=site.tariff.v2g_reward_per_kwh,
        uninterruptible=not charger.interruptible,
        circuit=charger.circuit or _root(site),
        wiring=LINES[lines[0]] if len(lines) == 1 else "-".join(LINES[line] for line in charger.wiring.lines),
        power_now_kw=uptake.share_kw,
        milestones=milestones,
    )


def _milestones(
    car: Car, energy_kwh: float, least_kwh: float, departure: float, per_missing_kwh: float
) -> tuple[Milestone, ...]:
    """Together they price the energy that the driver can be expected to miss."""
    chances: dict[tuple[float, float], float] = defaultdict(float)
    for leaves, needed_kwh, chance in car.prospects:
        is_promised = leaves >= departure - _SAME_S and needed_kwh <= car.promised_kwh + _SAME_KWH
        if not is_promised:
            # Less than a slot at the least power would be put off from each plan to the next.
            chances[min(leaves, departure), min(max(needed_kwh, least_kwh), _LARGEST_KWH)] += chance
    return tuple(
        Milestone(by=as_datetime(by), energy_kwh=energy_kwh + kwh, shortfall_per_kwh=chance * per_missing_kwh)
        for (by, kwh), chance in chances.items()
    )
