"""What each car should get: the plan where there is one, bent by what has happened since."""

from dataclasses import dataclass

from controller.dispatch.allocator import Shares
from controller.dispatch.chargers import Load
from controller.dispatch.reasons import Why
from controller.dispatch.snapshot import Car, Snapshot, Targets

AWAIT_PLAN_S = 15.0
"""A new car waits this long for a plan that knows it, rather than start only to be paused."""
URGENT_S = 300.0
SHORTEST_RUN_S = 120.0
_SMALLEST_OFFER_KW = 1.0
_NOISE_KW = 0.05
_LAST_CHANCE_S = 10.0


@dataclass(frozen=True, slots=True)
class Budgets:
    """What all the chargers together may draw."""

    limit_kw: float
    peak_kw: float
    """Without raising the demand charge."""
    surplus_kw: float
    """On generation that the plan did not count on."""


def share(
    shares: Shares, loads: list[Load], snapshot: Snapshot, targets: Targets | None, budgets: Budgets
) -> dict[Load, Why]:
    """Give `loads`, most urgent first, what the plan asks; with no plan, all that they can take."""
    unbroken: dict[Load, float] = {}
    urgent: dict[Load, float] = {}
    ordinary: dict[Load, float] = {}
    behind: dict[Load, float] = {}
    can_take_more: dict[Load, float] = {}
    eager: dict[Load, float] = {}
    idle: dict[Load, float] = {}
    switched: dict[Load, float] = {}
    reasons = {}
    for load in loads:
        car, uptake = load.car, load.uptake
        assert car is not None
        if uptake.is_resting(snapshot.tick) or uptake.needs_waking(snapshot.tick):
            reasons[load] = Why.RESTING
            continue
        if uptake.is_idle(snapshot.tick):
            idle[load], reasons[load] = max(load.min_kw, _SMALLEST_OFFER_KW), Why.IDLE
            continue
        if uptake.offer_kw > 0 and not load.charger.interruptible:
            unbroken[load] = max(load.min_kw, _SMALLEST_OFFER_KW)
        if targets is not None and car.session_id in targets.on_kw and not car.charge_now:
            switched[load] = _on_or_off_kw(load, car, snapshot, targets)
            reasons[load] = Why.PLANNED if switched[load] else Why.WAITING
            continue
        laxity_s = car.promise_laxity_s(snapshot.time, load.max_kw)
        wish_kw, reasons[load] = _wish(load, car, snapshot, targets)
        (urgent if car.charge_now or laxity_s < URGENT_S else ordinary)[load] = wish_kw
        if targets is not None and car.session_id in targets.cars_kw:
            (behind if laxity_s < 0 or car.session_id in targets.short else eager)[load] = load.max_kw
            if car.session_id in targets.can_take_more:
                can_take_more[load] = load.max_kw

    peak = Why.HELD_BY_PEAK if budgets.peak_kw < budgets.limit_kw else Why.HELD_BY_GRID
    shares.serve(unbroken, budgets.limit_kw)
    shares.serve(urgent, budgets.limit_kw)
    _serve_whole(shares, switched, budgets.limit_kw)
    if budgets.peak_kw < budgets.limit_kw:
        # A plan may put the peak at just a car's minimum, and noise must not then stop the car.
        minimums = {load: min(kw, load.min_kw) for load, kw in ordinary.items() if kw}
        shares.serve(minimums, min(budgets.peak_kw + _NOISE_KW, budgets.limit_kw), peak)
    shares.serve(ordinary, budgets.peak_kw, peak)
    planned_kw = sum(kw for kw in targets.cars_kw.values() if kw > 0) if targets and can_take_more else 0.0
    for wishes, budget_kw, why in (
        (behind, budgets.peak_kw, Why.URGENT),
        (can_take_more, min(budgets.peak_kw, planned_kw + 1e-3), Why.PLANNED),
        (eager, budgets.surplus_kw, Why.SURPLUS),
    ):
        if shares.ledger.total_kw >= budget_kw:
            continue
        before, held = dict(shares.kw), dict(shares.held)
        shares.serve(wishes, budget_kw, peak)
        reasons |= {load: why for load in wishes if shares.kw.get(load) != before.get(load)}
        if why is not Why.URGENT:
            shares.held = held
    shares.serve(idle, budgets.limit_kw)
    return reasons


def _on_or_off_kw(load: Load, car: Car, snapshot: Snapshot, targets: Targets) -> float:
    """The power of a car that is only switched. Any power in the plan means on, until the car is full."""
    on_kw, uptake = targets.on_kw[car.session_id], load.uptake
    is_on = (
        targets.cars_kw[car.session_id] > 1e-3
        or car.promise_laxity_s(snapshot.time, on_kw) < _LAST_CHANCE_S
        or (uptake.offer_kw > 0 and snapshot.tick - uptake.switched_at < SHORTEST_RUN_S)
    )
    return min(max(on_kw + 1e-3, load.min_kw), load.max_kw) if is_on and on_kw else 0.0


def _serve_whole(shares: Shares, wishes: dict[Load, float], budget_kw: float) -> None:
    """Give each its whole wish or nothing more. Those that draw most now are the last to be stopped."""
    for load in sorted(wishes, key=lambda load: -round(load.uptake.share_kw)):
        had_kw = shares.kw.get(load, 0.0)
        shares.raise_to(load, wishes[load], budget_kw)
        if load in shares.held and load in shares.kw:
            shares.force(load, had_kw)
            if not had_kw:
                del shares.kw[load]


def _wish(load: Load, car: Car, snapshot: Snapshot, targets: Targets | None) -> tuple[float, Why]:
    if car.charge_now:
        return load.max_kw, Why.URGENT
    if targets is None:
        return load.max_kw, Why.UNPLANNED
    uptake = load.uptake
    planned_kw = targets.cars_kw.get(car.session_id)
    if planned_kw is None:
        if 0 <= snapshot.time - car.arrival < AWAIT_PLAN_S:
            return max(0.0, uptake.share_kw), Why.WAITING
        return load.max_kw, Why.UNPLANNED
    # The plan keeps the promise, but the car has since been held back, and only full power will now do.
    is_served = car.session_id not in targets.short and planned_kw >= 0
    if is_served and car.promise_laxity_s(snapshot.time, load.max_kw) < _LAST_CHANCE_S:
        return load.max_kw, Why.URGENT
    if planned_kw >= max(load.min_kw - 1e-3, 1e-3):
        return min(max(planned_kw + 1e-3, load.min_kw), load.max_kw), Why.PLANNED
    if uptake.offer_kw > 0 and (planned_kw > 1e-3 or snapshot.tick - uptake.switched_at < SHORTEST_RUN_S):
        return load.min_kw, Why.PLANNED
    return 0.0, Why.WAITING
