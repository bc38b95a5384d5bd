"""The plan in force: when a new one is due, and what it asks of this moment."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import structlog

from controller.dispatch.decide import Decision
from controller.dispatch.snapshot import Snapshot, Targets
from controller.forecast.outlook import Forecaster
from controller.metering.demand import Demand
from controller.planning.plan import Plan, Status
from controller.planning.problem import Problem
from controller.planning.strategies import TRAITS
from controller.planning.strategies.jiang.modes import on_powers_kw
from controller.scheduling.cars import Cars
from controller.scheduling.problem_builder import build_problem, cars_to_plan, is_expected
from controller.site.model import GRID, Site
from controller.site.outside_limits import OutsideLimit
from controller.store.batch import Batch
from controller.store.records import StoredPlan

log = structlog.get_logger()

PLAN_LASTS_S = 3 * 3600.0
"""While no new plan can be had, the last is followed for this long."""
_APART_S = 3.0
_RETRY_S = 30.0
_SURPRISE_APART_S = 120.0
_SURPRISE = 0.15
"""A change of other load or generation by this part of the import limit calls for a new plan."""
_SHORT_KWH = 0.05
_NOTHING_KW = 0.01


@dataclass(frozen=True, slots=True)
class PlanInputs:
    """What a plan was made on."""

    tick: float
    site: tuple[object, ...]
    cars: Mapping[str, Hashable]
    net_load_kw: float


@dataclass(frozen=True, slots=True)
class PlanRequest:
    """A problem on its way to the planner."""

    time: float
    problem: Problem


class Scheduler:
    def __init__(
        self, site: Site, forecaster: Forecaster, demand: Demand, cars: Cars, *, is_stored: bool
    ) -> None:
        self._site, self._forecaster, self._demand = site, forecaster, demand
        self._demand_forecast, self._is_stored = cars.demand_forecast, is_stored
        self.current: tuple[PlanRequest, Plan] | None = None
        self.trouble: str | None = None
        self._premises: PlanInputs | None = None
        self._has_failed = False
        self._outdated = 0
        self._targets: tuple[int, Targets] | None = None
        self._reported: set[str] = set()
        self._unsaved = Batch().plans

    def is_due(self, snapshot: Snapshot, decision: Decision, limits: Sequence[OutsideLimit]) -> bool:
        """Whether a new plan is needed. Once it has said so, the plan is taken to be on its way."""
        if GRID in snapshot.readings.meters:
            self._demand_forecast.net_load.observe(snapshot.time, _net_load_kw(snapshot, decision))
        old = self._premises
        if old is not None and snapshot.tick - old.tick < _APART_S:
            return False
        new = self._premises_of(snapshot, decision, limits)
        if old is not None and not self._is_outdated(old, new):
            return False
        self._premises = new
        return True

    def order(
        self, snapshot: Snapshot, decision: Decision, limits: Sequence[OutsideLimit]
    ) -> PlanRequest | None:
        """The problem to solve now. None where there is nothing to plan."""
        if not (
            cars_to_plan(snapshot, decision) or snapshot.readings.batteries or snapshot.readings.generators
        ):
            self.current, self.trouble, self._has_failed = None, None, False
            return None
        problem = build_problem(
            self._site, snapshot, decision, self._forecaster, self._demand, limits, self._demand_forecast
        )
        return PlanRequest(snapshot.time, problem)

    def outdate(self) -> None:
        """Something has changed that the schedule cannot see, so a new plan is due."""
        self._outdated += 1

    def note_failure(self) -> None:
        """No plan came of the last order, so another is tried soon."""
        self._has_failed = True

    def adopt(self, order: PlanRequest, plan: Plan) -> None:
        self.current, self._targets, self._has_failed = (order, plan), None, False
        self.trouble = (
            "the solver ran out of time; following its best plan"
            if plan.status is Status.TIME_LIMIT
            else None
        )
        if self._is_stored:
            self._unsaved.append(
                StoredPlan(order.time, plan.status, order.problem.model_dump_json(), plan.model_dump_json())
            )
        log.info(
            "planned",
            status=plan.status.value,
            cars=len(_real_cars(order.problem)),
            seconds=round(plan.solve_time_s, 2),
        )
        self._reported &= plan.power_kw.keys()
        for id_ in sorted(_short(order.problem, plan) - self._reported):
            self._reported.add(id_)
            log.warning("car will be short", session=id_, shortfall_kwh=round(plan.shortfall_kwh[id_], 2))

    def fail(self, order: PlanRequest, cause: str) -> None:
        self.trouble, self._has_failed = cause, True
        if self._is_stored:
            self._unsaved.append(StoredPlan(order.time, "failed", order.problem.model_dump_json(), None))

    def targets(self, time: float) -> Targets | None:
        if (current := self.current) is None:
            # An empty site needs no plan, and its first car waits for one like any other.
            return None if self._has_failed else Targets()
        order, plan = current
        slot = plan.slot_at(time)
        if slot is None or time - order.time > PLAN_LASTS_S:
            return None
        if self._targets is None or self._targets[0] != slot:
            self._targets = slot, _targets(order.problem, plan, slot, time)
        if not self._site.tariff.demand_charge_per_kw:
            return self._targets[1]
        month_end = order.problem.month_end
        peak_kw = plan.next_peak_kw if month_end and time >= month_end.timestamp() else plan.peak_kw
        cap_kw = self._demand.cap_kw(time, max(peak_kw, self._demand.peak_kw))
        return replace(self._targets[1], grid_cap_kw=cap_kw)

    def drain(self, batch: Batch) -> None:
        batch.plans += self._unsaved
        self._unsaved.clear()

    def _premises_of(
        self, snapshot: Snapshot, decision: Decision, limits: Sequence[OutsideLimit]
    ) -> PlanInputs:
        site, readings, responses = self._site, snapshot.readings, decision.memory.chargers
        batteries = tuple(
            (
                reading.fault,
                _fifths(reading.max_charge_kw, each.max_charge_kw),
                _fifths(reading.max_discharge_kw, each.max_discharge_kw),
            )
            if (reading := readings.batteries.get(each.id))
            else None
            for each in site.batteries
        )
        slot = snapshot.time // (60 * site.control.slot_minutes)
        market = self._forecaster.prices.market
        cars = {
            car.session_id: (
                car.request_key,
                _fifths(responses[id_].acceptance_kw, site.chargers[id_].max_kw),
            )
            for id_, car in cars_to_plan(snapshot, decision).items()
        }
        return PlanInputs(
            snapshot.tick,
            (slot, self._outdated, tuple(limits), batteries, GRID in readings.meters, market),
            cars,
            _net_load_kw(snapshot, decision),
        )

    def _is_outdated(self, old: PlanInputs, new: PlanInputs) -> bool:
        if old.site != new.site or not new.cars.items() <= old.cars.items():
            return True
        age_s = new.tick - old.tick
        if self._has_failed:
            return age_s >= _RETRY_S
        # A car that is gone matters at once only if it leaves power that dispatch cannot hand on well.
        targets = self._targets[1] if self._targets else Targets()
        freed_kw = sum(abs(targets.cars_kw.get(id_, 0.0)) for id_ in old.cars.keys() - new.cars.keys())
        can_hand_on = TRAITS[self._site.control.strategy].hands_on_unused_power
        if freed_kw > can_hand_on * _SURPRISE * self._site.grid.import_limit_kw:
            return True
        surprise_kw = abs(new.net_load_kw - old.net_load_kw)
        return age_s >= _SURPRISE_APART_S and surprise_kw > _SURPRISE * self._site.grid.import_limit_kw


def _net_load_kw(snapshot: Snapshot, decision: Decision) -> float:
    return decision.headroom.other_kw - sum(each.power_kw for each in snapshot.readings.generators.values())


def _fifths(limit_kw: float | None, rated_kw: float) -> int:
    """A limit, coarsely enough that its noise calls for no new plan."""
    return 5 if limit_kw is None or limit_kw >= rated_kw else round(5 * limit_kw / rated_kw)


def _real_cars(problem: Problem) -> list[str]:
    return [each.id for each in problem.vehicles if not is_expected(each.id)]


def _short(problem: Problem, plan: Plan) -> frozenset[str]:
    return frozenset(id_ for id_ in _real_cars(problem) if plan.shortfall_kwh.get(id_, 0) > _SHORT_KWH)


def _can_take_more(problem: Problem, plan: Plan, slot: int) -> frozenset[str]:
    """The cars for which the plan would later buy energy that is no cheaper than it is now."""
    if not TRAITS[plan.strategy].hands_on_unused_power:
        return frozenset()
    is_bought = np.greater(plan.grid_kw, _NOTHING_KW)
    no_cheaper = is_bought & np.greater_equal(problem.buy_per_kwh, problem.buy_per_kwh[slot])
    later = [each for each in np.flatnonzero(no_cheaper).tolist() if each > slot]
    unbroken = {each.id for each in problem.vehicles if each.uninterruptible}
    return frozenset(
        id_
        for id_ in _real_cars(problem)
        if id_ not in unbroken and any(plan.power_kw[id_][each] > _NOTHING_KW for each in later)
    )


def _targets(problem: Problem, plan: Plan, slot: int, time: float) -> Targets:
    floor_kw = None
    if problem.buy_per_kwh[slot] < 0 and plan.curtailed_kw[slot] > _NOTHING_KW:
        floor_kw = plan.grid_kw[slot]
    elif problem.sell_per_kwh[slot] < 0:
        floor_kw = min(0.0, plan.grid_kw[slot])
    return Targets(
        {id_: plan.power_at(id_, time) or 0.0 for id_ in _real_cars(problem)},
        {each.id: plan.power_kw[each.id][slot] for each in problem.batteries},
        plan.grid_kw[slot],
        _short(problem, plan),
        floor_kw,
        can_take_more=_can_take_more(problem, plan, slot),
        on_kw=on_powers_kw(problem) if TRAITS[plan.strategy].is_on_off else {},
    )
