"""Setpoints for batteries and generators."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from controller.dispatch.snapshot import Snapshot, Targets
from controller.site.equipment import Battery, Generator
from controller.site.model import Site

FOLLOW_S = 4.0
"""A battery or generator that is off its setpoint for this long is taken as it is."""
_SLOWEST_S = 25.0
"""Some batteries take a command every ten seconds, and show its effect ten seconds later."""
_RUN_OUT_H = 1 / 60
"""A battery nears the end of its band over at least this long, so that the rest can follow."""
_NO_EXCHANGE_KW = 0.05
_HEADROOM = 0.02
_AT_CEILING = 0.005
_MOST_OVERSHOOT = 0.05
"""A generator that passes its ceiling by less than this part of its rating only measures differently."""
_SUNK_PERCENT = 0.5
"""A battery that has sunk further than this below its minimum is topped up, whatever the plan says."""
_RECHARGE = 0.1
"""It is topped up at this part of its rating."""


@dataclass(frozen=True, slots=True)
class Command:
    """Dispatch's memory of one battery or generator."""

    setpoint_kw: float
    astray_since: float | None = None
    overshoot_kw: float = 0.0
    """How much more than its ceiling a generator gives. It is told that much less."""
    is_unlimited: bool = False

    @property
    def written_kw(self) -> float:
        return self.setpoint_kw if self.is_unlimited else max(0.0, self.setpoint_kw - self.overshoot_kw)


@dataclass(frozen=True, slots=True)
class Pack:
    """A battery in one cycle."""

    battery: Battery
    power_kw: float
    lowest_kw: float
    highest_kw: float
    planned_kw: float
    before: Command
    is_astray: bool
    recharge_kw: float
    """The least that it needs, being below its minimum."""

    def is_settling(self, tick: float) -> bool:
        return self.before.astray_since is not None and tick - self.before.astray_since < _SLOWEST_S

    def can(self, power_kw: float) -> float:
        """The nearest power that it can be counted on for."""
        if self.is_astray:
            # What it gives from below its minimum is not ours to use.
            return max(self.power_kw, self.lowest_kw)
        return min(max(power_kw, self.lowest_kw), self.highest_kw)


def packs(
    site: Site, snapshot: Snapshot, targets: Targets | None, before: Mapping[str, Command]
) -> list[Pack]:
    found = []
    for battery in site.batteries:
        if (reading := snapshot.readings.batteries.get(battery.id)) is None:
            continue
        kw_per_percent = battery.capacity_kwh / 100 / _RUN_OUT_H
        charge = [battery.max_charge_kw, (battery.max_soc_percent - reading.soc_percent) * kw_per_percent]
        discharge = [
            battery.max_discharge_kw,
            (reading.soc_percent - battery.min_soc_percent) * kw_per_percent,
        ]
        highest_kw, lowest_kw = (
            0.0 if reading.fault else max(0.0, min(limits if bms_kw is None else [*limits, bms_kw]))
            for limits, bms_kw in ((charge, reading.max_charge_kw), (discharge, reading.max_discharge_kw))
        )
        command = before.get(battery.id, Command(reading.power_kw))
        off_kw = abs(reading.power_kw - command.setpoint_kw)
        command = _track(command, off_kw > max(0.5, 0.03 * abs(command.setpoint_kw)), snapshot.tick)
        planned_kw = targets.batteries_kw.get(battery.id, 0.0) if targets else 0.0
        astray = is_astray(command, snapshot.tick)
        sunk_percent = battery.min_soc_percent - reading.soc_percent
        is_low = sunk_percent > (0.0 if command.setpoint_kw > 0 else _SUNK_PERCENT)
        recharge_kw = min(highest_kw, _RECHARGE * battery.max_charge_kw) if is_low else 0.0
        planned_kw = max(planned_kw, recharge_kw) if is_low else planned_kw
        found.append(
            Pack(battery, reading.power_kw, -lowest_kw, highest_kw, planned_kw, command, astray, recharge_kw)
        )
    return found


def thrifty_kw(
    all_packs: list[Pack], targets: Targets | None, rest_kw: float, lowest_grid_kw: float
) -> float:
    """The batteries' planned power, bent so that a wrong forecast does not turn the grid's flow around.

    `rest_kw` is what the grid would carry with the batteries idle. With no plan they keep it at zero.
    """
    planned_kw = sum(pack.planned_kw for pack in all_packs)
    grid_kw = targets.grid_kw if targets else 0.0
    power_kw = planned_kw
    if grid_kw <= _NO_EXCHANGE_KW:
        may_discharge = targets is None or planned_kw < 0
        power_kw = min(power_kw, -rest_kw if may_discharge else max(0.0, -rest_kw))
    if grid_kw >= -_NO_EXCHANGE_KW:
        lowest_grid_kw = max(lowest_grid_kw, 0.0)
    return max(power_kw, lowest_grid_kw - rest_kw)


def ramped_kw(all_packs: list[Pack], total_kw: float, elapsed_s: float) -> float:
    """As near to `total_kw` as the batteries' ramp rates allow. Only a limit may override them."""
    lowest_kw = highest_kw = 0.0
    for pack in all_packs:
        rate = pack.battery.ramp_kw_per_minute
        reach_kw = rate * elapsed_s / 60 if rate else float("inf")
        lowest_kw += pack.can(pack.before.setpoint_kw - reach_kw)
        highest_kw += pack.can(pack.before.setpoint_kw + reach_kw)
    return min(max(total_kw, lowest_kw), highest_kw)


def split(all_packs: list[Pack], total_kw: float, elapsed_s: float) -> dict[str, float]:
    """Start each battery from its plan, and spread the difference by the room that each has."""
    starts = [ramped_kw([pack], pack.planned_kw, elapsed_s) for pack in all_packs]
    # The quick ones take what they can before any ramp rate is overridden.
    for within_ramp in (True, False):
        missing_kw = total_kw - sum(starts)
        rooms = [
            (
                ramped_kw([pack], start + missing_kw, elapsed_s)
                if within_ramp
                else pack.can(start + missing_kw)
            )
            - start
            for pack, start in zip(all_packs, starts, strict=True)
        ]
        part = min(1.0, missing_kw / sum(rooms)) if abs(sum(rooms)) > 1e-9 else 0.0
        starts = [start + part * room for start, room in zip(starts, rooms, strict=True)]
    powers_kw = {pack.battery.id: power_kw for pack, power_kw in zip(all_packs, starts, strict=True)}
    return powers_kw | _netted(
        {pack.battery.id: powers_kw[pack.battery.id] for pack in all_packs if not pack.is_astray}
    )


def _netted(powers_kw: Mapping[str, float]) -> dict[str, float]:
    """The same total, with no battery charging from another."""
    total_kw = sum(powers_kw.values())
    same_way_kw = sum(kw for kw in powers_kw.values() if kw * total_kw > 0)
    return {id_: kw * (total_kw / same_way_kw) if kw * total_kw > 0 else 0.0 for id_, kw in powers_kw.items()}


def headroom_kw(site: Site) -> float:
    """A curtailed generator cannot show that it has more to give, so it is left this much to rise into."""
    return _HEADROOM * sum(generator.rated_kw for generator in site.generators)


def ceilings(
    site: Site, snapshot: Snapshot, allowed_kw: float, before: Mapping[str, Command]
) -> dict[str, Command]:
    """Share `allowed_kw` among the generators that answer; the others get their failsafe."""
    commands: dict[str, Command] = {}
    obedient: list[tuple[Generator, float, Command]] = []
    for generator in site.generators:
        command = before.get(generator.id, Command(generator.rated_kw))
        if (reading := snapshot.readings.generators.get(generator.id)) is None:
            commands[generator.id] = Command(min(command.setpoint_kw, site.generator_failsafe_kw(generator)))
            continue
        power_kw = max(0.0, reading.power_kw)
        expected_kw = max(command.setpoint_kw, command.overshoot_kw)
        over = power_kw > expected_kw + _AT_CEILING * generator.rated_kw < generator.rated_kw
        command = _track(command, over, snapshot.tick)
        overshoot_kw = power_kw - command.written_kw
        if is_astray(command, snapshot.tick) and overshoot_kw <= _MOST_OVERSHOOT * generator.rated_kw:
            command = Command(command.setpoint_kw, None, overshoot_kw)
        if is_astray(command, snapshot.tick):
            # It is told its share of what is allowed, and the others make way for what it really gives.
            ceiling_kw = min(
                max(0.0, allowed_kw), generator.rated_kw if allowed_kw >= power_kw else expected_kw
            )
            commands[generator.id] = Command(ceiling_kw, command.astray_since)
            allowed_kw -= power_kw
        else:
            obedient.append((generator, min(power_kw, generator.rated_kw), command))

    allowed_kw = max(0.0, allowed_kw)
    made_kw = sum(power_kw for _, power_kw, _ in obedient)
    unused_kw = sum(generator.rated_kw for generator, _, _ in obedient) - made_kw
    for generator, power_kw, command in obedient:
        if allowed_kw >= made_kw + unused_kw:
            ceiling_kw = generator.rated_kw
        elif allowed_kw < made_kw:
            ceiling_kw = power_kw * allowed_kw / made_kw
        else:
            ceiling_kw = power_kw + (allowed_kw - made_kw) * (generator.rated_kw - power_kw) / unused_kw
        if (
            ceiling_kw < generator.rated_kw
            and 0 < ceiling_kw - command.setpoint_kw < 0.002 * generator.rated_kw
        ):
            ceiling_kw = command.setpoint_kw
        is_unlimited = ceiling_kw >= generator.rated_kw
        commands[generator.id] = Command(ceiling_kw, command.astray_since, command.overshoot_kw, is_unlimited)
    return commands


def curtailed(site: Site, snapshot: Snapshot, before: Mapping[str, Command]) -> frozenset[str]:
    return frozenset(
        each.id
        for each in site.generators
        if (reading := snapshot.readings.generators.get(each.id))
        and (command := before.get(each.id))
        and command.setpoint_kw < min(each.rated_kw, reading.power_kw + _AT_CEILING * each.rated_kw)
    )


def _track(command: Command, is_off: bool, tick: float) -> Command:
    since = (tick if command.astray_since is None else command.astray_since) if is_off else None
    return replace(command, astray_since=since)


def is_astray(command: Command, tick: float) -> bool:
    return command.astray_since is not None and tick - command.astray_since >= FOLLOW_S
