"""What each car does with what it is offered.

A setpoint is only an offer. A car may start late, use one phase of three, taper, take a little more
than it should, fall asleep, or not obey at all.
"""

import math
from dataclasses import dataclass, fields
from operator import attrgetter

from controller.devices.readings import ChargerReading, ChargerState
from controller.site.equipment import Charger

DRAWING_KW = 0.1
SETTLE_S = 30.0
"""How long an offer counts in full before the part that is left unused goes to others."""
OBEY_S = 6.0
"""IEC 61851 gives a car five seconds to follow a reduction."""
IDLE_S = 90.0
WAKE_ATTEMPTS = 3
_ALIVE_S = 20.0
"""A charging car turns the energy counter, so a reading that stands still this long teaches nothing."""
_MOST_GAIN = 1.15
_PHASE_IN_USE_A = 1.0
_FIRST_REST_S = 20.0
_LONGEST_REST_S = 600.0
HEATER_KW = 4.0
"""What a car needs to heat or cool its cabin."""
_FAIR_OFFER = 0.6
"""Below this part of its charger's rating, a car may take little only because the offer is low."""
_RETRY_S = 900.0
"""A car that took little is offered all again after this long, since its battery may have warmed up."""


@dataclass(slots=True)
class Uptake:
    """Dispatch's memory of one charger. Each cycle changes its own copy only."""

    session_id: str | None
    seen_at: float
    offer_kw: float = 0.0
    share_kw: float = 0.0
    """What that offer was expected to draw."""
    drawn_kw: float = 0.0
    terminals: tuple[int, ...] = ()
    """Those in use, where a car has shown that it uses fewer than three."""
    gain: float = 1.0
    """Above one where it draws more than the offer, as at a high voltage."""
    voltage_ratio: float = 1.0
    """The measured voltage over the nominal one. An AC car holds its current, so its power follows this."""
    slack_kw: float = 0.0
    """The part of the offer that it leaves unused."""
    appetite_kw: float = math.inf
    capped_at: float = -math.inf
    """When it last left most of a fair offer unused."""
    full_at: float = -math.inf
    """When it last said that it was full, unless it has charged or discharged since."""
    watched_since: float = -math.inf
    watched_kw: float = 0.0
    """The lowest offer since then."""
    reading: ChargerReading | None = None
    changed_at: float = -math.inf
    over_since: float | None = None
    idle_since: float | None = None
    has_drawn: bool = False
    """Since its last pause."""
    wakes: int = 0
    switched_at: float = -math.inf
    pauses: tuple[float, ...] = ()

    def copy(self) -> "Uptake":
        return Uptake(*_all_fields(self))

    @property
    def scale(self) -> float:
        """Drawn per offered kW, for a car that takes all that it can."""
        return self.gain * self.voltage_ratio * (len(self.terminals) / 3 if self.terminals else 1.0)

    def is_stuck(self, tick: float) -> bool:
        return self.over_since is not None and tick - self.over_since >= OBEY_S

    def is_idle(self, tick: float) -> bool:
        return self.idle_since is not None and tick - self.idle_since >= IDLE_S

    def needs_waking(self, tick: float) -> bool:
        """A car that stopped by itself is full; one that never answered the offer may be asleep."""
        return self.is_idle(tick) and not self.has_drawn and self.wakes < WAKE_ATTEMPTS

    def is_asleep(self, tick: float) -> bool:
        return self.is_idle(tick) and not self.has_drawn and self.wakes >= WAKE_ATTEMPTS

    def is_resting(self, tick: float) -> bool:
        """Each pause within an hour doubles the wait before the next start, which bounds their number."""
        if self.offer_kw or not self.pauses:
            return False
        return tick - self.switched_at < min(_FIRST_REST_S * 2.0 ** (len(self.pauses) - 1), _LONGEST_REST_S)

    def offer(self, tick: float, offer_kw: float, share_kw: float) -> None:
        if self.offer_kw and not offer_kw:
            self.pauses = (*(at for at in self.pauses if tick - at < 3600), tick)
            if self.needs_waking(tick):
                self.wakes += 1
                self.idle_since = None
            elif not self.is_idle(tick):
                self.has_drawn, self.idle_since = False, None
        if bool(offer_kw) != bool(self.offer_kw):
            self.switched_at = self.watched_since = tick
        self.watched_kw = offer_kw if self.watched_since == tick else min(self.watched_kw, offer_kw)
        self.offer_kw, self.share_kw = offer_kw, share_kw
        self.slack_kw = max(0.0, offer_kw * self.scale - share_kw) if offer_kw > 0 else 0.0
        if self.over_since is None and self.is_over():
            self.over_since = tick

    def is_over(self) -> bool:
        return abs(self.drawn_kw) > abs(self.offer_kw) * self.scale + 2 * DRAWING_KW


_all_fields = attrgetter(*(each.name for each in fields(Uptake)))


def watch(
    before: Uptake | None,
    charger: Charger,
    reading: ChargerReading,
    session_id: str | None,
    tick: float,
    voltage_ratio: float = 1.0,
) -> Uptake:
    """Bring the memory of a charger up to this reading."""
    drawn_kw, voltage_ratio = reading.power_kw, 1.0 if charger.is_dc else voltage_ratio
    if before is not None and before.session_id == session_id:
        uptake = before.copy()
    else:
        # After a restart of ours, a car that is charging carries on.
        running = abs(drawn_kw) > DRAWING_KW and session_id is not None
        offer_kw = (
            math.copysign(max(abs(drawn_kw) / voltage_ratio, charger.min_kw), drawn_kw) if running else 0.0
        )
        uptake = Uptake(
            session_id, tick, offer_kw, offer_kw * voltage_ratio, watched_since=tick, watched_kw=offer_kw
        )
    uptake.seen_at, uptake.drawn_kw, uptake.voltage_ratio = tick, drawn_kw, voltage_ratio
    if reading.state is ChargerState.FULL:
        uptake.full_at = tick
    elif drawn_kw < -DRAWING_KW or drawn_kw > 1.2 * max(HEATER_KW, charger.min_kw):
        uptake.full_at = -math.inf
    if reading != uptake.reading:
        uptake.reading, uptake.changed_at = reading, tick

    if abs(drawn_kw) > DRAWING_KW or reading.state is ChargerState.FULL:
        uptake.has_drawn, uptake.idle_since, uptake.wakes = True, None, 0
    elif 0 < uptake.share_kw <= 2 * DRAWING_KW and not uptake.is_idle(tick):
        # A charger with no minimum may be offered too little for its draw to show.
        uptake.idle_since = None
    elif uptake.offer_kw > 0 and uptake.idle_since is None:
        uptake.idle_since = tick
    if drawn_kw > DRAWING_KW and uptake.offer_kw > 0 and tick - uptake.changed_at < _ALIVE_S:
        _learn(uptake, charger, reading, tick)
    else:
        uptake.slack_kw, uptake.watched_since = 0.0, tick
    if not uptake.is_over():
        uptake.over_since = None
    elif uptake.over_since is None:
        uptake.over_since = tick
    return uptake


def _learn(uptake: Uptake, charger: Charger, reading: ChargerReading, tick: float) -> None:
    """Good news is believed after a while, and bad news at once."""
    drawn_kw = uptake.drawn_kw
    settled = tick - uptake.watched_since >= SETTLE_S
    if reading.currents_a and len(charger.wiring.lines) == 3 and not charger.is_dc:
        used = tuple(n for n, amperes in enumerate(reading.currents_a) if amperes > _PHASE_IN_USE_A)
        if used and (settled or (uptake.terminals and not set(used) <= set(uptake.terminals))):
            uptake.terminals = used if len(used) < 3 else ()
    if uptake.over_since is None:
        ratio = min(max(1.0, drawn_kw * uptake.gain / (uptake.offer_kw * uptake.scale)), _MOST_GAIN)
        uptake.gain = ratio if settled else max(uptake.gain, ratio)

    scale = uptake.scale
    unused_kw = (uptake.watched_kw if settled else uptake.offer_kw) * scale - drawn_kw
    if settled or unused_kw < uptake.slack_kw - DRAWING_KW or drawn_kw > uptake.appetite_kw:
        if not settled:
            unused_kw = min(unused_kw, uptake.slack_kw)
        # An offer far above the draw is lowered, so that a car which wakes up cannot take much.
        most_kw = max(2.2 * drawn_kw, charger.min_kw * scale - drawn_kw)
        uptake.slack_kw = min(unused_kw, most_kw) if unused_kw > max(0.03 * drawn_kw, DRAWING_KW) else 0.0
        if unused_kw > most_kw and uptake.watched_kw >= _FAIR_OFFER * charger.max_kw:
            uptake.capped_at = tick
        is_capped = unused_kw > most_kw and tick - uptake.capped_at < _RETRY_S
        uptake.appetite_kw = (
            drawn_kw + 2 * DRAWING_KW if is_capped else charger.max_kw * scale - uptake.slack_kw
        )
    if settled:
        uptake.watched_since = tick
