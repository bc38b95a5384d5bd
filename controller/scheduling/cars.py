"""What a car wants, from what its driver said, what it reports, and how such stays have turned out."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.dispatch.snapshot import Car
from controller.forecast.ev.needs import Outcomes, Progress, outcomes, prospects, take_more_than_asked
from controller.forecast.ev.stays import LONGEST_STAY_S, MOST_KWH
from controller.metering.restored_state import Past, net_kwh, stay_of, word_of
from controller.need_forecast import Prospect
from controller.planning.strategies import TRAITS
from controller.scheduling.demand_forecast import Foresight
from controller.site.model import Site
from controller.store.records import Request, Session

_SERVED_KWH = 0.005
_GRACE_S = 900.0
_FRESH_S = 60.0
_SOONEST_S = 300.0
"""A driver who gave no departure is served as if they left once charged, but not sooner than this."""
_LOOKUPS_PER_CYCLE = 20
"""After a restart, a full car park is looked up over several cycles."""
_WAIT_S = 3600.0
"""A car that has stayed past its stated departure, and all like it, is taken to have this long to spare."""


@dataclass(slots=True)
class _Belief:
    """What has been learned about one car."""

    request: Request
    outcomes: Outcomes | None = None
    promise_kwh: float = math.inf
    """Since its arrival."""
    is_open_ended: bool = False
    prospects: tuple[Prospect, ...] = ()
    asked: Hashable = None
    """The car's, when the prospects were worked out."""


class Cars:
    def __init__(self, site: Site, past: Past) -> None:
        self._site = site
        self.foresight = Foresight(site, past)
        self._beliefs: dict[str, _Belief] = {}
        self._refreshed_at = -math.inf

    def update(self, time: float, sessions: Mapping[str, Session]) -> dict[str, Car]:
        """The cars of the open sessions, by charger id."""
        cars = {id_: car_of(self._site, session, time) for id_, session in sessions.items()}
        # The other strategies are published methods or baselines, which take drivers at their word.
        if not TRAITS[self._site.control.strategy].uses_learned_needs:
            return cars
        doubted = self._doubted(sessions, cars)
        is_stale = abs(time - self._refreshed_at) >= _FRESH_S
        if is_stale:
            self._refreshed_at = time
        due = [
            (id_, belief) for id_, belief in doubted.items() if is_stale or belief.asked != cars[id_].asked
        ]
        if due:
            known = [
                (belief.outcomes, self._progress(time, sessions[id_], cars[id_], belief))
                for id_, belief in due
                if belief.outcomes
            ]
            for (id_, belief), found in zip(due, prospects(time, known), strict=True):
                belief.prospects, belief.asked = found, cars[id_].asked
        return cars | {
            id_: self._as_believed(sessions[id_], cars[id_], each) for id_, each in doubted.items()
        }

    def learn_from(self, ended: Sequence[Session]) -> None:
        """Take in the stays that have ended for good."""
        for session in ended:
            self._beliefs.pop(session.id, None)
        if ended:
            self.foresight.stays.add(filter(None, (stay_of(self._site, each) for each in ended)))

    def _doubted(self, sessions: Mapping[str, Session], cars: Mapping[str, Car]) -> dict[str, _Belief]:
        """By charger id: the cars that may yet take or give energy, and are not just taken at their word."""
        doubted, lookups = {}, 0
        for id_, session in sessions.items():
            if (session.filled_at is not None and cars[id_].spare_kwh is None) or _is_firm(session.chosen):
                continue
            belief, request = self._beliefs.get(session.id), session.request
            if belief is None or belief.request != request:
                if (lookups := lookups + 1) > _LOOKUPS_PER_CYCLE:
                    continue
                belief = self._beliefs[session.id] = self._look_up(session)
            if belief.outcomes and not request.charge_now:
                doubted[id_] = belief
        return doubted

    def _look_up(self, session: Session) -> _Belief:
        request, stays, firmness = session.request, self.foresight.stays, self._site.drivers.firmness
        word = word_of(session.arrival, request.energy_kwh, request.departure)
        if (found := outcomes(stays, word)) is None:
            return _Belief(request)
        if is_measured := _goes_by_charge(session):
            found = replace(found, energies_kwh=np.full_like(found.weights, math.inf))
        if firmness == 1:
            promise_kwh = math.inf
        else:
            promise_kwh = found.need_kwh(firmness) if firmness and word.stated_hours > 0 else -math.inf
        is_estimate = not request.target_soc_percent and (not word.energy_kwh or take_more_than_asked(stays))
        return _Belief(request, found, promise_kwh, is_estimate and not is_measured)

    def _progress(self, time: float, session: Session, car: Car, belief: _Belief) -> Progress:
        max_kw = self._site.chargers[session.charger_id].max_kw
        is_open_ended = belief.is_open_ended and session.filled_at is None
        word_kwh = max(car.needed_kwh, is_open_ended * max_kw * _GRACE_S / 3600)
        progress = Progress(
            net_kwh(self._site, session),
            max_kw,
            math.inf if is_open_ended else car.needed_kwh,
            car.departure,
            car.departure,
            word_kwh,
        )
        if car.departure == belief.request.departure:
            return progress
        charged_at = time + 3600 * word_kwh / max_kw
        if _stated_departure(session, time):
            return progress._replace(latest=math.inf, word_departure=max(car.departure, charged_at + _WAIT_S))
        # With no word to go by, the one more outcome is a driver who leaves sooner than all seen so far.
        return progress._replace(latest=math.inf, word_departure=charged_at, word_weight=1)

    def _as_believed(self, session: Session, car: Car, belief: _Belief) -> Car:
        promised_kwh = min(belief.promise_kwh - net_kwh(self._site, session), car.needed_kwh)
        return replace(
            car,
            asked=(car.asked, "learned"),
            doubted_kwh=car.needed_kwh - (promised_kwh if promised_kwh >= _SERVED_KWH else 0.0),
            prospects=belief.prospects,
            is_open_ended=belief.is_open_ended and session.filled_at is None,
        )


def _is_firm(chosen: Request) -> bool:
    """What a driver asks of us directly, we have answered with a promise."""
    return bool(chosen.departure or chosen.energy_kwh or chosen.target_soc_percent)


def _goes_by_charge(session: Session) -> bool:
    request = session.request
    is_known = session.soc_percent is not None and session.capacity_kwh
    return bool(is_known and (request.target_soc_percent or not request.energy_kwh))


def may_leave_at_once(car: Car) -> bool:
    """Whether nothing is known of its departure. It then has one prospect, and a learned car several."""
    return len(car.prospects) == 1


def _stated_departure(session: Session, time: float) -> float | None:
    """PLCs show zero, a date long past or their largest number for a departure that was left empty."""
    departure = session.request.departure
    return departure if departure and session.arrival < departure <= time + LONGEST_STAY_S else None


def car_of(site: Site, session: Session, time: float) -> Car:
    """Just as its driver asked, with nothing learned. One who gave no departure may leave at any moment."""
    charger, drivers, request = site.chargers[session.charger_id], site.drivers, session.request
    soc_percent, target_percent = session.soc_percent, request.target_soc_percent
    received_kwh = net_kwh(site, session)
    kwh_per_percent = (session.capacity_kwh or 0) / 100

    # PLCs show zero for what was left empty.
    if soc_percent is not None and _goes_by_charge(session):
        missing_percent = (target_percent or drivers.target_soc_percent) - soc_percent
        needed_kwh = missing_percent * kwh_per_percent / drivers.efficiency
    elif request.energy_kwh:
        needed_kwh = request.energy_kwh - received_kwh
    elif soc_percent is not None and target_percent and soc_percent >= target_percent:
        needed_kwh = 0.0
    else:
        # The default is only a guess, so the car is served for as long as it takes power.
        needed_kwh = max(drivers.energy_kwh - received_kwh, charger.max_kw * _GRACE_S / 3600)
    needed_kwh = min(needed_kwh, MOST_KWH) if needed_kwh >= _SERVED_KWH and session.filled_at is None else 0.0

    stated = _stated_departure(session, time)
    departure = stated or session.arrival + 3600 * drivers.stay_hours
    spare_kwh = None
    if is_overdue := departure <= time:
        # Overdue, it may leave at any moment.
        departure = time + _GRACE_S + 3600 * needed_kwh / charger.max_kw
    elif request.discharge_allowed and charger.max_discharge_kw and soc_percent is not None:
        floor_percent = (
            drivers.min_soc_percent if request.min_soc_percent is None else request.min_soc_percent
        )
        spare_kwh = (soc_percent - floor_percent) * kwh_per_percent * drivers.efficiency
    soonest: tuple[Prospect, ...] = ()
    may_change = needed_kwh or spare_kwh is not None
    if not stated and may_change and TRAITS[site.control.strategy].uses_learned_needs:
        # `stay_hours` says by when the energy is promised. As a guess, it is no ground to wait or discharge.
        soonest = (Prospect(time + max(3600 * needed_kwh / charger.max_kw, _SOONEST_S), needed_kwh, 1.0),)
    return Car(
        session.id,
        session.arrival,
        departure,
        needed_kwh,
        spare_kwh,
        bool(request.charge_now),
        (request, is_overdue),
        prospects=soonest,
    )
