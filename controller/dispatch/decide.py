"""One cycle's decision.

Cars are served first, from all that the grid, generation and batteries could give. The batteries then
take up the difference, and generation is curtailed last. Whatever rises waits until there is room for it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from controller.devices.readings import ChargerState, Setpoints
from controller.dispatch import batteries as supply
from controller.dispatch.allocator import Shares, admit, by_urgency
from controller.dispatch.batteries import Command, Pack
from controller.dispatch.chargers import SURELY_SAFE_S, Load, survey
from controller.dispatch.claims import Budgets, share
from controller.dispatch.ev_response import Uptake
from controller.dispatch.headroom import MeterMemory, Room, measure
from controller.dispatch.line_currents import Ledger, Network, in_phase_a
from controller.dispatch.reasons import Reason, Why, why_not
from controller.dispatch.snapshot import Snapshot, Targets
from controller.site.model import GRID

_AWAIT_BATTERY_S = 2.0
_FREE, _UNKNOWN = Reason(Why.FREE), Reason(Why.UNKNOWN)


@dataclass(frozen=True, slots=True)
class Memory:
    """All that dispatch carries from one cycle to the next."""

    tick: float | None = None
    chargers: Mapping[str, Uptake] = field(default_factory=dict)
    commands: Mapping[str, Command] = field(default_factory=dict)
    meters: MeterMemory = field(default_factory=MeterMemory)
    short_since: float | None = None
    """Since when even the cars' minimums have counted on help that is not flowing yet."""


@dataclass(frozen=True, slots=True)
class Decision:
    setpoints: Setpoints
    reasons: Mapping[str, Reason]
    memory: Memory
    room: Room
    available: frozenset[str]
    """The chargers that answer, with no fault."""
    curtailed: frozenset[str]
    """The generators that are at their ceiling, and so may have more to give."""
    is_settled: bool
    """False while a rise waits for something else to move first."""


def dispatch(network: Network, snapshot: Snapshot, targets: Targets | None, before: Memory) -> Decision:
    return _Cycle(network, snapshot, targets, before).decide()


@dataclass(frozen=True, slots=True)
class _Draw:
    """What the chargers draw together."""

    wanted_kw: float
    """Once every car has followed its share."""
    most_kw: float
    """Until then, if those that are raised follow first."""
    least_kw: float
    """And if those that are cut follow first, discharging included."""


class _Cycle:
    def __init__(self, network: Network, snapshot: Snapshot, targets: Targets | None, before: Memory) -> None:
        self.network, self.site = network, network.site
        self.snapshot, self.targets, self.before = snapshot, targets, before
        self.loads, self.silent = survey(network, snapshot, before.chargers, before.meters.known)
        self.stuck = [load for load in self.loads if load.uptake.is_stuck(snapshot.tick)]
        self.obedient = [load for load in self.loads if not load.uptake.is_stuck(snapshot.tick)]
        self.packs = supply.packs(self.site, snapshot, targets, before.commands)
        is_settling = any(pack.is_settling(snapshot.tick) for pack in self.packs)
        self.room, self.meters = measure(
            network, snapshot, self.loads, before.meters, is_settling=is_settling
        )
        self.generation_kw = sum(each.power_kw for each in snapshot.readings.generators.values())
        self.givers = self._discharges()
        self.given_kw = sum(min(-kw, max(0.0, -load.uptake.drawn_kw)) for load, kw in self.givers.items())
        self.backup_kw = sum(pack.can(-math.inf) for pack in self.packs)
        """The batteries' power with all of them helping: negative."""
        self.fed_kw = self.generation_kw + self.given_kw

    def decide(self) -> Decision:
        site, snapshot, givers = self.site, self.snapshot, self.givers
        takers = by_urgency(
            (each for each in self.obedient if each.can_charge and each not in givers), snapshot.time
        )
        wanted = Shares(self.network, self._committed(self.backup_kw), snapshot.time)
        whys = share(wanted, takers, snapshot, self.targets, self._budgets())

        draw = self._draw(wanted)
        batteries_kw = self._batteries(self.packs, draw, wanted.ledger)
        storing_kw = sum(max(pack.power_kw, batteries_kw[pack.battery.id]) for pack in self.packs)
        shares_kw = wanted.kw | self._standby(wanted, batteries_kw)
        gate = Shares(self.network, self._committed(storing_kw), snapshot.time)
        # The meter shows what a silent charger draws, but not what it may still begin to.
        doubt_kw = sum(
            max(0.0, each.worst_kw)
            for each in self.silent
            if snapshot.tick - each.uptake.seen_at < SURELY_SAFE_S
        )
        others = [load for load in self.obedient if not load.can_charge or load in givers]
        budget_kw = self.room.import_kw + self.fed_kw - storing_kw
        # Cars are not stopped for the moment that a battery needs to help, but for no longer than that.
        minimums = {load: load.min_kw for load in takers if load in wanted.kw and load.uptake.share_kw > 0}
        short_since = None
        if not gate.ledger.fits(((load.terms, kw) for load, kw in minimums.items()), budget_kw):
            short_since = snapshot.tick if self.before.short_since is None else self.before.short_since
        if short_since is None or snapshot.tick - short_since < _AWAIT_BATTERY_S:
            for load, share_kw in minimums.items():
                gate.force(load, share_kw)
        else:
            gate.serve(minimums, budget_kw)
        admit(gate, shares_kw, takers + others, budget_kw, doubt_kw)
        ceilings = self._ceilings(batteries_kw, replace(draw, least_kw=self._draw(gate).least_kw))

        if any(pack.is_astray for pack in self.packs):
            # The rest make up for a battery that does not follow, but it is still told what it should do.
            asked_kw = self._batteries(
                [replace(pack, is_astray=False) for pack in self.packs], draw, wanted.ledger
            )
            batteries_kw |= {
                pack.battery.id: asked_kw[pack.battery.id] for pack in self.packs if pack.is_astray
            }
        commands = {
            pack.battery.id: Command(batteries_kw[pack.battery.id], pack.before.astray_since)
            for pack in self.packs
        }

        chargers_kw = dict.fromkeys(site.chargers, 0.0) | {
            each.charger.id: each.offer_kw for each in self.silent
        }
        reasons = dict.fromkeys(site.chargers, _FREE) | {each.charger.id: _UNKNOWN for each in self.silent}
        for load in self.loads:
            if load in givers:
                offer_kw, share_kw, reason = givers[load], givers[load], Reason(Why.DISCHARGING)
            elif load.uptake.is_stuck(snapshot.tick):
                offer_kw = load.charger.round_down(max(0.0, load.uptake.offer_kw)) if load.can_charge else 0.0
                share_kw, reason = offer_kw * load.uptake.scale, Reason(Why.DISOBEYING)
            else:
                offer_kw, share_kw = load.quantise(gate.kw.get(load, 0.0))
                held = wanted.held.get(load) or (gate.held.get(load) if load.can_charge else None)
                reason = held or Reason(whys.get(load) or why_not(load))
            load.uptake.offer(snapshot.tick, offer_kw, share_kw)
            chargers_kw[load.charger.id], reasons[load.charger.id] = offer_kw, reason

        curtailed = supply.curtailed(site, snapshot, self.before.commands)
        is_rising = any(
            ceilings[id_].setpoint_kw > self.before.commands[id_].setpoint_kw for id_ in curtailed
        )
        uptakes = {each.charger.id: each.uptake for group in (self.loads, self.silent) for each in group}
        return Decision(
            Setpoints(
                {id_: ceiling.written_kw for id_, ceiling in ceilings.items()},
                {each.id: 0.0 for each in site.batteries} | batteries_kw,
                chargers_kw,
            ),
            reasons,
            Memory(snapshot.tick, uptakes, commands | ceilings, self.meters, short_since),
            self.room,
            frozenset(load.charger.id for load in self.loads if load.state is not ChargerState.FAULT),
            curtailed,
            is_settled=not any(load.can_charge for load in gate.held) and not is_rising,
        )

    def _committed(self, batteries_kw: float) -> Ledger:
        """A ledger that holds what dispatch cannot change, with the batteries at this power."""
        ledger = Ledger(self.room.limits_a, self.room.charging_a)
        ledger.add_to_lines(self.network.balanced, batteries_kw)
        for load in self.loads:
            if load.hidden_kw:
                ledger.add_to_lines(load.terms, load.hidden_kw)
        for load in self.stuck:
            ledger.add(load.terms, max(0.0, load.uptake.drawn_kw))
        for each in self.silent:
            power_kw = max(each.worst_kw, each.charger.failsafe_kw)
            ledger.add_to_lines(
                tuple(term for term in each.terms if term[0] not in self.room.metered), power_kw
            )
            ledger.total_kw += 0.0 if GRID in self.snapshot.readings.meters else power_kw
        return ledger

    def _budgets(self) -> Budgets:
        room, targets, backup_kw = self.room, self.targets, self.backup_kw
        limit_kw = room.import_kw + self.fed_kw - backup_kw
        if targets is None:
            return Budgets(limit_kw, limit_kw, 0.0)
        cap_kw = math.inf if targets.grid_cap_kw is None else targets.grid_cap_kw
        peak_kw = min(limit_kw, cap_kw - room.other_kw + self.fed_kw - backup_kw)
        stored_kw = sum(max(0.0, pack.can(pack.planned_kw)) for pack in self.packs)
        surplus_kw = self.fed_kw - room.other_kw - stored_kw + min(0.0, targets.grid_kw)
        return Budgets(limit_kw, peak_kw, min(peak_kw, surplus_kw))

    def _standby(self, wanted: Shares, batteries_kw: Mapping[str, float]) -> dict[Load, float]:
        """Offers for full cars, from the room that all other cars and the batteries leave."""
        tick = self.snapshot.tick
        claims = {load: load.standby_kw(tick) for load in self.obedient if load not in self.givers}
        if not (claims := {load: kw for load, kw in claims.items() if kw > wanted.kw.get(load, 0.0)}):
            return {}
        stored_kw = sum(batteries_kw.values())
        spare = Shares(self.network, self._committed(stored_kw), self.snapshot.time)
        for load, share_kw in wanted.kw.items():
            spare.force(load, share_kw)
        budget_kw = self._budgets().peak_kw + self.backup_kw - stored_kw
        # A car that is heating keeps its offer before one that may never draw.
        for load in sorted(claims, key=lambda each: (-each.uptake.drawn_kw, -each.uptake.share_kw)):
            spare.raise_to(load, claims[load], budget_kw)
        return spare.kw

    def _draw(self, wanted: Shares) -> _Draw:
        most_kw = wanted_kw = wanted.ledger.total_kw
        least_kw = sum(load.uptake.drawn_kw for load in self.stuck)
        for load in self.obedient:
            share_kw = wanted.kw.get(load, 0.0)
            most_kw += max(0.0, load.uptake.drawn_kw - share_kw)
            least_kw += min(load.uptake.drawn_kw, load.uptake.share_kw, self.givers.get(load, share_kw))
        return _Draw(wanted_kw, most_kw, least_kw)

    def _discharges(self) -> dict[Load, float]:
        """The planned discharges, as far as consent, the circuits and the export limit allow."""
        planned_kw = self.targets.cars_kw if self.targets else {}
        planned = {
            load: -planned_kw[load.car.session_id]
            for load in self.loads
            if load.car
            and planned_kw.get(load.car.session_id, 0.0) < -1e-3
            and load.can_discharge(self.snapshot.tick)
        }
        if not planned:
            return {}
        ledger = Ledger(self.room.limits_a, self.room.discharging_a)
        others = [load for load in self.loads if load not in planned]
        for load in others:
            ledger.add(load.terms, max(0.0, -load.uptake.drawn_kw))
        for each in self.silent:
            ledger.add_to_lines(each.terms, max(0.0, -each.worst_kw))
        taken_kw = sum(max(0.0, min(load.uptake.drawn_kw, load.uptake.share_kw)) for load in others)
        stored_kw = sum(pack.power_kw for pack in self.packs)
        budget_kw = self.room.export_kw + taken_kw + stored_kw - self.generation_kw
        discharges = {}
        for load, wanted_kw in planned.items():
            fits_kw, _ = ledger.room(load.terms, max(0.0, min(wanted_kw + 1e-6, budget_kw - ledger.total_kw)))
            discharges[load] = load.charger.round_down(-fits_kw)
            ledger.add(load.terms, max(-discharges[load], -load.uptake.drawn_kw))
        return discharges

    def _batteries(self, packs: list[Pack], draw: _Draw, cars: Ledger) -> dict[str, float]:
        """Each bound below outranks those before it."""
        if not packs:
            return {}
        room, targets = self.room, self.targets
        elapsed_s = 0.0 if self.before.tick is None else self.snapshot.tick - self.before.tick
        gap_kw = min(supply.headroom_kw(self.site), max(0.0, self.generation_kw))
        rest_kw = room.other_kw + draw.least_kw - self.generation_kw
        power_kw = supply.thrifty_kw(packs, targets, rest_kw, room.other_kw - room.export_kw + gap_kw)
        if recharge_kw := sum(pack.recharge_kw for pack in packs):
            power_kw = max(power_kw, recharge_kw)
        if targets is not None and targets.grid_cap_kw is not None:
            power_kw = min(power_kw, targets.grid_cap_kw - room.other_kw - draw.wanted_kw + self.fed_kw)
        power_kw = supply.ramped_kw(packs, power_kw, elapsed_s)
        power_kw = min(power_kw, room.import_kw - draw.most_kw + self.fed_kw)
        for index, amperes in self.network.balanced:
            current = cars.currents_a[index]
            spare_a = in_phase_a(room.limits_a[index], current) - current.real
            power_kw = min(power_kw, self.backup_kw + spare_a / amperes.real)
        power_kw = max(power_kw, min(0.0, self.generation_kw - draw.least_kw - room.export_kw))
        return supply.split(packs, power_kw, elapsed_s)

    def _ceilings(self, batteries_kw: Mapping[str, float], draw: _Draw) -> dict[str, Command]:
        room, targets = self.room, self.targets
        stored_kw = sum(min(pack.power_kw, batteries_kw[pack.battery.id]) for pack in self.packs)
        allowed_kw = room.export_kw + draw.least_kw + stored_kw
        # At dawn there is no generation yet for a discharging battery to make way for.
        allowed_kw = max(allowed_kw, min(allowed_kw - stored_kw, supply.headroom_kw(self.site)))
        if targets is not None and targets.grid_floor_kw is not None:
            # The plan's imports may be at the limit, and curtailing must not take the site past it.
            needed_kw = draw.wanted_kw + sum(batteries_kw.values()) - self.given_kw - room.import_kw
            thrifty_kw = room.other_kw + draw.least_kw + stored_kw - targets.grid_floor_kw
            allowed_kw = min(allowed_kw, max(thrifty_kw, needed_kw))
        return supply.ceilings(self.site, self.snapshot, allowed_kw, self.before.commands)
