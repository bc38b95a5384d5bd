"""Turn the responses to the test's steps into verdicts on signs, wirings and circuits. Does no I/O.

The reference for every sign is that a car which is told to charge draws power.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from controller.devices.commissioning.active.response import MeterResponse, Pattern
from controller.site.equipment import Battery, Charger
from controller.site.model import GRID, Site
from controller.wiring import LINES

_NOISY = "other loads changed too much to see the step; try again when they are steady"


class Outcome(StrEnum):
    """What the test found out about one property of a device."""

    PROVEN = "proven"
    WRONG = "WRONG"
    NOT_PROVEN = "not proven"


@dataclass(frozen=True, slots=True)
class Verdict:
    """The outcome for one property, such as "sign" or "wiring", with its evidence or remedy."""

    device_id: str
    subject: str
    outcome: Outcome
    detail: str


@dataclass(frozen=True, slots=True)
class StepResult:
    """What was measured while one charger or battery was stepped."""

    device_id: str
    setpoint_kw: float
    own_kw: float
    """The change in the power that the device itself reports."""
    terminals: tuple[int, ...] | None
    """The terminals of a charger on which the car drew current, where the charger measures that."""
    meters: Mapping[str, MeterResponse]

    def pattern(self, meter_id: str) -> Pattern | None:
        return self.meters[meter_id].pattern if meter_id in self.meters else None


Signs = dict[int, int]
"""By phase of one meter, where it is known: 1 if it shows a load as positive, and -1 if as negative."""


def signs_from_cars(site: Site, results: Sequence[StepResult], meter_id: str) -> Signs:
    signs: Signs = {}
    for result in results:
        if result.device_id in site.chargers:
            signs |= {phase: sign for phase, sign in enumerate(result.pattern(meter_id) or ()) if sign}
    return signs


def judge(site: Site, results: Sequence[StepResult], load_signs: Signs) -> Iterator[Verdict]:
    """`load_signs` are the signs of the grid meter's phases that showed a load while nothing generated."""
    signs = {id_: signs_from_cars(site, results, id_) for id_ in site.meters}
    batteries = {each.id: each for each in site.batteries}
    for result in results:
        if charger := site.chargers.get(result.device_id):
            yield _charger_sign(charger, result)
            yield _wiring(charger, result)
        else:
            # A load that reads negative may be a generator that the site file lacks, so it proves nothing.
            known = signs[GRID] or {phase: sign for phase, sign in load_signs.items() if sign > 0}
            direction = _direction(result.pattern(GRID), known)
            yield _battery_sign(site, batteries[result.device_id], result, direction)
            yield from _battery_wiring(batteries[result.device_id], result)
            for id_ in site.meters if direction else ():
                shown = enumerate(result.pattern(id_) or ())
                signs[id_] = {phase: sign * direction for phase, sign in shown if sign} | signs[id_]
        # A step that no meter saw says nothing of a circuit. A hybrid inverter's panels may have taken it up.
        if site.circuits and result.pattern(GRID) not in ((0,), (0, 0, 0)):
            yield _circuit(site, (charger or batteries[result.device_id]).circuit, result)
    for id_ in site.meters:
        yield from _meter(site, id_, signs[id_], results)


def _toggle(key: str, is_set: bool) -> str:
    return f"remove {key}" if is_set else f"set {key} = true"


def _phases(pattern: Pattern | None) -> list[int]:
    return [phase for phase, sign in enumerate(pattern or ()) if sign]


def _listed(phases: Sequence[int]) -> str:
    return " and ".join(LINES[phase] for phase in phases) if len(phases) < len(LINES) else "all three phases"


def _unseen(result: StepResult) -> tuple[Outcome, str] | None:
    """Why the grid meter does not confirm the step, if it does not."""
    response, step_kw = result.meters.get(GRID), abs(result.own_kw)
    if response is None or not response.is_conclusive:
        return Outcome.NOT_PROVEN, _NOISY
    if _phases(response.pattern):
        return None
    seen = "/".join(f"{round(share * step_kw, 1) + 0.0:.1f}" for share in response.shares)
    return Outcome.WRONG, (
        f"it reports a step of {step_kw:.1f} kW, but the grid meter saw {seen} kW: check that it is behind "
        "that meter, the meter's transformer ratio, and the scales in both profiles"
    )


def _charger_sign(charger: Charger, result: StepResult) -> Verdict:
    if result.own_kw < 0:
        remedy = _toggle("reverse_power", charger.connection.reverse_power)
        detail = f"it reads {result.own_kw:.1f} kW while its car charges: {remedy}"
        return Verdict(charger.id, "sign", Outcome.WRONG, detail)
    seen = Outcome.PROVEN, f"its car drew {result.own_kw:.1f} kW, and the grid meter saw it"
    return Verdict(charger.id, "sign", *_unseen(result) or seen)


def _wiring(charger: Charger, result: StepResult) -> Verdict:
    def verdict(outcome: Outcome, detail: str) -> Verdict:
        return Verdict(charger.id, "wiring", outcome, detail)

    pattern, lines = result.pattern(GRID), charger.wiring.lines
    if not (seen := _phases(pattern)):
        return verdict(Outcome.NOT_PROVEN, "the grid meter did not show its step clearly")
    if len(pattern or ()) < len(LINES):
        return verdict(Outcome.NOT_PROVEN, "the grid meter gives no power for each phase")
    if len(lines) < len(LINES) or charger.is_dc:
        expected = sorted(lines)
    else:
        # A car uses the first terminals, unless the charger's own currents say otherwise.
        expected = sorted(lines[terminal] for terminal in result.terminals or range(len(seen)))
    if seen != expected:
        detail = f"its car drew on {_listed(seen)}, but the site file means {_listed(expected)}"
        return verdict(Outcome.WRONG, f"{detail}: {_wiring_remedy(lines, seen, result.terminals)}")
    if len(seen) == len(LINES) and not charger.is_dc:
        detail = "its car draws on all three phases, which hides the rotation; test it with a one-phase car"
        return verdict(Outcome.NOT_PROVEN, detail)
    return verdict(Outcome.PROVEN, f"its car drew on {_listed(seen)}")


def _wiring_remedy(lines: Sequence[int], seen: Sequence[int], terminals: Sequence[int] | None) -> str:
    used = set(terminals or range(len(seen)))
    if len(lines) == len(seen) < len(LINES):
        return f'try wiring = "{"-".join(LINES[phase] for phase in seen)}"'
    for first in range(len(LINES)) if len(lines) == len(LINES) else ():
        rotation = [(first + terminal) % len(LINES) for terminal in range(len(LINES))]
        if {rotation[terminal] for terminal in used} == set(seen):
            return f'try wiring = "{"-".join(LINES[phase] for phase in rotation)}"'
    return "check its cable, and correct its wiring"


def _direction(pattern: Pattern | None, signs: Signs) -> int:
    """1 if the step really drew power, -1 if it fed power, and 0 if the meter's signs cannot tell."""
    directions = {sign * signs[phase] for phase, sign in enumerate(pattern or ()) if sign and phase in signs}
    return directions.pop() if len(directions) == 1 else 0


def _battery_sign(site: Site, battery: Battery, result: StepResult, direction: int) -> Verdict:
    def verdict(outcome: Outcome, detail: str) -> Verdict:
        return Verdict(battery.id, "sign", outcome, detail)

    if unseen := _unseen(result):
        if unseen[0] is Outcome.WRONG and any(each.battery == battery.id for each in site.generators):
            detail = "its hybrid inverter's panels may have taken up the step; test it after dark"
            return verdict(Outcome.NOT_PROVEN, detail)
        return verdict(*unseen)
    if not direction:
        detail = (
            "the grid meter's own sign is not proven; test it with a car plugged in, or with other load on"
        )
        return verdict(Outcome.NOT_PROVEN, detail)
    remedies = []
    if direction * result.setpoint_kw < 0:
        remedies.append(_toggle("reverse_setpoint", battery.reverse_setpoint))
    if direction * result.own_kw < 0:
        remedies.append(_toggle("reverse_power", battery.reverse_power))
    detail = (
        f"told to {'charge' if result.setpoint_kw > 0 else 'discharge'}, it "
        f"{'drew' if direction > 0 else 'fed'} power at the grid meter and read {result.own_kw:+.1f} kW"
    )
    if remedies:
        return verdict(Outcome.WRONG, f"{detail}: {' and '.join(remedies)}")
    return verdict(Outcome.PROVEN, detail)


def _battery_wiring(battery: Battery, result: StepResult) -> Iterator[Verdict]:
    pattern = result.pattern(GRID) or ()
    if len(pattern) == len(LINES) and (seen := _phases(pattern)):
        detail = f"its power was on {_listed(seen)}"
        if seen == sorted(battery.phases.lines):
            yield Verdict(battery.id, "wiring", Outcome.PROVEN, detail)
        else:
            detail += f', but the site file says wiring = "{battery.wiring}"'
            yield Verdict(battery.id, "wiring", Outcome.WRONG, detail)


def _circuit(site: Site, stated: str | None, result: StepResult) -> Verdict:
    """Find the circuits on which the device would give what the sub-meters saw."""
    patterns = {id_: result.pattern(id_) for id_ in site.meters if id_ != GRID}
    saw = {id_: any(pattern) for id_, pattern in patterns.items() if pattern is not None}
    saw |= {id_: True for id_, each in result.meters.items() if id_ != GRID and each.is_off_scale}

    def explains(circuit: str | None) -> bool:
        above = {each.id for each in site.circuits_above(circuit)}
        return all(did_see == (id_ in above) for id_, did_see in saw.items())

    def named(circuits: Sequence[str | None]) -> str:
        names = ["the grid itself" if each is None else f'"{each}"' for each in circuits]
        return " or ".join(names[:3]) + (" or others" if names[3:] else "")

    possible = [each for each in (*(circuit.id for circuit in site.circuits), None) if explains(each)]
    others = [each for each in possible if each != stated]
    if stated not in possible:
        outcome, detail = Outcome.WRONG, f"the site file puts it on {named([stated])}, but the sub-meters "
        detail += f"show it on {named(others)}" if others else "fit no circuit: check each circuit's parent"
    elif not others:
        outcome, detail = Outcome.PROVEN, f"the sub-meters show it on {named([stated])}"
    elif unclear := [id_ for id_ in patterns if id_ not in saw]:
        outcome, detail = Outcome.NOT_PROVEN, f"the meter of {named(unclear)} was silent or too noisy"
    else:
        outcome, detail = Outcome.NOT_PROVEN, f"no sub-meter tells {named([stated])} from {named(others)}"
    return Verdict(result.device_id, "circuit", outcome, detail)


def _meter(site: Site, id_: str, signs: Signs, results: Sequence[StepResult]) -> Iterator[Verdict]:
    count = max((len(each.meters[id_].shares) for each in results if id_ in each.meters), default=len(LINES))
    backwards = sorted(phase for phase, sign in signs.items() if sign < 0)
    unknown = [phase for phase in range(count) if phase not in signs]
    if len(backwards) == count:
        remedy = _toggle("reverse_power", site.meters[id_].reverse_power)
        yield Verdict(id_, "sign", Outcome.WRONG, f"it shows a load as negative: {remedy}")
    elif backwards:
        detail = f"it shows a load on {_listed(backwards)} as negative: turn that current transformer around"
        if unknown and len(backwards) == len(signs):
            detail += f", unless the whole meter is reversed (no step reached {_listed(unknown)})"
        yield Verdict(id_, "sign", Outcome.WRONG, detail)
    elif unknown:
        where = f" on {_listed(unknown)}" if signs else ""
        yield Verdict(id_, "sign", Outcome.NOT_PROVEN, f"it showed no step of a known direction{where}")
    else:
        yield Verdict(id_, "sign", Outcome.PROVEN, "it shows a load as positive")
    for result in results if id_ != GRID else ():
        here, at_grid = result.pattern(id_) or (), result.pattern(GRID) or ()
        if id_ in result.meters and result.meters[id_].is_off_scale and any(at_grid):
            share = sum(map(abs, result.meters[id_].shares))
            detail = f'it saw {share:.0%} of the step of "{result.device_id}": check its current transformers'
            yield Verdict(id_, "scale", Outcome.WRONG, detail)
            return
        if any(here) and any(at_grid) and len(here) == len(at_grid) and _phases(here) != _phases(at_grid):
            detail = (
                f'it saw "{result.device_id}" on {_listed(_phases(here))}, and the grid meter saw it on '
                f"{_listed(_phases(at_grid))}: connect both meters' phases in the same order"
            )
            yield Verdict(id_, "wiring", Outcome.WRONG, detail)
            return
