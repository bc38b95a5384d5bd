"""What one cycle starts from: the devices, the headroom, and the power that dispatch cannot change."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.dispatch.allocator import Allocator
from controller.dispatch.batteries import survey_batteries
from controller.dispatch.chargers import ActiveCharger, survey_chargers
from controller.dispatch.ev_response import EvResponse
from controller.dispatch.generators import Ceiling
from controller.dispatch.headroom import MeterMemory, measure_headroom
from controller.dispatch.line_currents import ROUNDING, LineCurrents
from controller.dispatch.network import Network
from controller.dispatch.snapshot import NO_POWER_KW, Snapshot, Targets
from controller.dispatch.tracking import Tracking
from controller.site.model import GRID


@dataclass(frozen=True, slots=True)
class DispatchMemory:
    """All that dispatch carries from one cycle to the next."""

    tick: float | None = None
    chargers: Mapping[str, EvResponse] = field(default_factory=dict)
    batteries: Mapping[str, Tracking] = field(default_factory=dict)
    generators: Mapping[str, Ceiling] = field(default_factory=dict)
    meters: MeterMemory = field(default_factory=MeterMemory)
    short_since: float | None = None
    """Since when even the cars' minimums have counted on a battery's power that is not flowing yet."""


class Situation:
    """The facts of one cycle, which every step of the decision reads."""

    def __init__(
        self, network: Network, snapshot: Snapshot, targets: Targets | None, before: DispatchMemory
    ) -> None:
        self.network, self.site = network, network.site
        self.snapshot, self.targets, self.before = snapshot, targets, before
        self.elapsed_s = 0.0 if before.tick is None else snapshot.tick - before.tick
        self.chargers, self.silent = survey_chargers(
            network, snapshot, before.chargers, before.meters.answered
        )
        self.disobeying = [each for each in self.chargers if each.response.is_disobeying]
        self.obedient = [each for each in self.chargers if not each.response.is_disobeying]
        self.batteries = survey_batteries(self.site, snapshot, targets, before.batteries)
        self.headroom, self.meters = measure_headroom(
            network,
            snapshot,
            self.chargers,
            before.meters,
            is_battery_settling=any(each.is_settling for each in self.batteries),
        )
        self.generation_kw = sum(each.power_kw for each in snapshot.readings.generators.values())
        self.discharges_kw = self._discharges_kw()
        """The setpoint of each car that is to be discharged. It is negative."""
        self.discharging_kw = sum(
            min(-kw, max(0.0, -each.response.drawn_kw)) for each, kw in self.discharges_kw.items()
        )
        """What those cars are giving now, and will go on giving."""
        self.supply_kw = self.generation_kw + self.discharging_kw
        self.full_discharge_kw = sum(each.nearest_kw(-math.inf) for each in self.batteries)
        """The batteries' power if all of them discharge as hard as they can. It is negative."""

    def allocator(self, batteries_kw: float) -> Allocator:
        """One that already holds all that dispatch cannot change, with the batteries at this power."""
        currents = LineCurrents(self.headroom.limits_a, self.headroom.other_import_a)
        currents.add_to_lines(self.network.balanced, batteries_kw)
        for each in self.chargers:
            if each.extra_current_kw:
                currents.add_to_lines(each.path, each.extra_current_kw)
        for each in self.disobeying:
            currents.add(each.path, max(0.0, each.response.drawn_kw))
        for silent in self.silent:
            # Where a meter sees a silent charger, its power is part of the other load.
            power_kw = max(silent.worst_kw, silent.charger.failsafe_kw)
            currents.add_to_lines(self.headroom.unmetered(silent.path), power_kw)
            currents.total_kw += 0.0 if GRID in self.snapshot.readings.meters else power_kw
        return Allocator(self.network, currents, self.snapshot.time)

    def _discharges_kw(self) -> dict[ActiveCharger, float]:
        """The planned discharges, as far as consent, the conductors and the export limit allow."""
        planned_kw = self.targets.cars_kw if self.targets else {}
        wanted_kw = {
            each: -planned_kw[each.car.session_id]
            for each in self.chargers
            if each.car and planned_kw.get(each.car.session_id, 0.0) < -NO_POWER_KW and each.can_discharge
        }
        if not wanted_kw:
            return {}
        currents = LineCurrents(self.headroom.limits_a, self.headroom.other_export_a)
        others = [each for each in self.chargers if each not in wanted_kw]
        for each in others:
            currents.add(each.path, max(0.0, -each.response.range_kw[0]))
        for silent in self.silent:
            currents.add_to_lines(silent.path, max(0.0, -silent.worst_kw))
        charging_kw = sum(max(0.0, min(each.response.drawn_kw, each.response.share_kw)) for each in others)
        storing_kw = sum(each.power_kw for each in self.batteries)
        budget_kw = self.headroom.export_kw + charging_kw + storing_kw - self.generation_kw
        discharges_kw = {}
        for each, power_kw in wanted_kw.items():
            affordable_kw = max(0.0, min(power_kw + ROUNDING, budget_kw - currents.total_kw))
            discharges_kw[each] = each.charger.round_down(-currents.most_kw(each.path, affordable_kw)[0])
            currents.add(each.path, max(-discharges_kw[each], -each.response.range_kw[0]))
        return discharges_kw
