"""The chargers as loads, for one cycle."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller.devices.field import FAILSAFE_TIMEOUT_S
from controller.devices.readings import ChargerReading, ChargerState
from controller.dispatch.ev_response import DRAWING_KW, HEATER_KW, Uptake, watch
from controller.dispatch.line_currents import Network, Terms
from controller.dispatch.snapshot import Car, Snapshot
from controller.site.equipment import Charger

HOLD_S = 10.0
"""A charger that falls silent keeps its offer this long, so that a hiccup pauses no car."""
SURELY_SAFE_S = HOLD_S + FAILSAFE_TIMEOUT_S
_LONGEST_HEATING_S = 1800.0
"""A car that draws for longer than this after it was full is charging, and is planned like any other."""

_NOT_CHARGING = (ChargerState.FREE, ChargerState.FULL, ChargerState.FAULT)


@dataclass(slots=True, eq=False)
class Load:
    """A charger with a car or a current. A share is power that it is expected to draw; an offer is set."""

    charger: Charger
    uptake: Uptake
    state: ChargerState
    car: Car | None
    terms: Terms
    hidden_kw: float
    """Current in its lines that its power does not explain, as power."""

    @property
    def can_charge(self) -> bool:
        return self.car is not None and self.car.wants_more and self.state not in _NOT_CHARGING

    def standby_kw(self, tick: float) -> float:
        """What a full car is offered from spare room, since it cannot heat its cabin without an offer."""
        uptake = self.uptake
        if self.car is None or self.state is ChargerState.FAULT or uptake.is_resting(tick):
            return 0.0
        if tick - uptake.full_at > _LONGEST_HEATING_S:
            return 0.0
        return max(self.min_kw, min(HEATER_KW, self.charger.max_kw * uptake.scale))

    def can_discharge(self, tick: float) -> bool:
        if self.car is None or self.car.charge_now or self.state is ChargerState.FAULT:
            return False
        return (self.car.spare_kwh or 0) > 0 and not self.uptake.is_resting(tick)

    @property
    def min_kw(self) -> float:
        lowest_kw = self.charger.min_kw * self.uptake.scale
        return min(lowest_kw, self.uptake.drawn_kw) if self.uptake.slack_kw else lowest_kw

    @property
    def max_kw(self) -> float:
        return max(self.min_kw, min(self.charger.max_kw * self.uptake.scale, self.uptake.appetite_kw))

    def quantise(self, share_kw: float) -> tuple[float, float]:
        """The best offer that draws no more than this share, and what it will draw."""
        charger, uptake = self.charger, self.uptake
        if share_kw < self.min_kw - 1e-6 or share_kw <= 0:
            return 0.0, 0.0
        scale = uptake.scale
        # Whether it tapers or takes a fraction of any offer, only an offer below its draw cuts for sure.
        slack_kw = uptake.slack_kw if share_kw >= uptake.drawn_kw - DRAWING_KW else 0.0
        offer_kw = charger.round_down(max((share_kw + slack_kw) / scale, charger.min_kw))
        if slack_kw:
            return offer_kw, min(share_kw, max(offer_kw * scale - slack_kw, uptake.drawn_kw))
        return offer_kw, min(share_kw, offer_kw * scale)


@dataclass(frozen=True, slots=True)
class Silent:
    """A charger with no reading."""

    charger: Charger
    uptake: Uptake
    terms: Terms
    offer_kw: float
    worst_kw: float
    """The most that it can be drawing, or feeding where negative."""


def survey(
    network: Network, snapshot: Snapshot, before: Mapping[str, Uptake], was_free: frozenset[str]
) -> tuple[list[Load], list[Silent]]:
    loads, silent = [], []
    for charger in network.site.chargers.values():
        reading = snapshot.readings.chargers.get(charger.id)
        car = snapshot.cars.get(charger.id)
        if reading is None:
            silent.append(_silent(network, charger, before.get(charger.id), charger.id in was_free, snapshot))
        elif car is not None or abs(reading.power_kw) > DRAWING_KW:
            session_id = car.session_id if car else None
            uptake = watch(
                before.get(charger.id), charger, reading, session_id, snapshot.tick, network.voltage_ratio
            )
            lines = [charger.wiring.lines[terminal] for terminal in uptake.terminals]
            terms = (
                network.terms_on(charger.circuit, lines)
                if lines
                else network.terms(charger.circuit, charger.wiring)
            )
            loads.append(
                Load(charger, uptake, reading.state, car, terms, _hidden(network, charger, uptake, reading))
            )
    return loads, silent


def _hidden(network: Network, charger: Charger, uptake: Uptake, reading: ChargerReading) -> float:
    if uptake.drawn_kw <= DRAWING_KW:
        return 0.0
    if reading.currents_a is None:
        # A third of the power may be the whole current on one line.
        return uptake.slack_kw if len(charger.wiring.lines) == 3 and not charger.is_dc else 0.0
    phases = len(uptake.terminals) / 3 or 1.0
    apparent_kw = max(reading.currents_a) * charger.kw_per_a * network.voltage_ratio * phases
    unexplained_kw = apparent_kw - max(uptake.drawn_kw, uptake.share_kw)
    return min(unexplained_kw, uptake.slack_kw + 0.15 * uptake.drawn_kw) if unexplained_kw > 0.02 else 0.0


def _silent(
    network: Network, charger: Charger, before: Uptake | None, was_free: bool, snapshot: Snapshot
) -> Silent:
    most_kw = charger.max_kw * (1.0 if charger.is_dc else network.voltage_ratio)
    if before is not None:
        uptake = before.copy()
    else:
        # One that has never answered may still hold any setpoint from before we started.
        uptake = Uptake(None, snapshot.tick, share_kw=0.0 if was_free else most_kw)
    silent_s = snapshot.tick - uptake.seen_at
    worst_kw = max(uptake.offer_kw, uptake.share_kw, uptake.drawn_kw, key=abs)
    if charger.id in network.without_timer:
        worst_kw = most_kw
    elif silent_s >= SURELY_SAFE_S:
        worst_kw = uptake.offer_kw = uptake.share_kw = 0.0
    offer_kw = uptake.offer_kw if silent_s < HOLD_S else min(max(uptake.offer_kw, 0.0), charger.failsafe_kw)
    terms = network.terms(charger.circuit, charger.wiring)
    return Silent(charger, uptake, terms, charger.round_down(offer_kw), worst_kw)
