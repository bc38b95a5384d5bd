"""Switch one charger or battery on and off until the meters' responses are clear."""

import statistics
from collections.abc import Sequence

from controller.devices.commissioning.active.cycle import ActiveCycle
from controller.devices.commissioning.active.headroom import NOISE_KW
from controller.devices.commissioning.active.response import Edge, MeterResponse, power_of
from controller.devices.commissioning.active.verdicts import StepResult
from controller.devices.readings import SKEW_S, Readings

_WINDOW_S = 3  # Readings are averaged for this long before and after each switching.
_EXTRA_HOLDS_S = (0, 2, 1, 4, 0, 3, 5, 1)
"""One for each pulse that may be made. They differ, so that no periodic load keeps in step."""
_RESPONDS = 0.15  # The share of a step that counts as a response. A one-phase car takes a third.
_STEADY = 0.05  # The change from one second to the next, as a share of the step, at which a ramp has ended.
_TERMINAL_A = 2  # A terminal with less current is not in use. No car charges below 6 A.


def responds(cycle: ActiveCycle, device_id: str, step_kw: float, rest_kw: float = 0) -> bool:
    """Whether the device reports a power that is clearly away from `rest_kw`."""
    power_kw = power_of(device_id, cycle.latest)
    return power_kw is not None and abs(power_kw - rest_kw) > max(NOISE_KW, _RESPONDS * abs(step_kw))


async def settle(cycle: ActiveCycle, device_id: str, step_kw: float) -> None:
    """Wait until the device's power has stopped ramping, and the slowest meter has caught up."""
    powers_kw: list[float] = []

    def is_steady() -> bool:
        powers_kw.append(power_of(device_id, cycle.latest) or 0)
        return len(powers_kw) > 1 and abs(powers_kw[-1] - powers_kw[-2]) <= _STEADY * abs(step_kw)

    await cycle.until(is_steady)
    meters_s = max(meter.lag_s + cycle.delay_s(id_) for id_, meter in cycle.site.meters.items())
    await cycle.hold(max(SKEW_S + meters_s, cycle.fleet.clients[device_id].pace.report_s))


async def measure(cycle: ActiveCycle, device_id: str, step_kw: float) -> StepResult | None:
    """Pulse the device. None if it never responds. Raises StepEndedError if a limit comes near."""
    edges: list[Edge] = []
    drawing: list[Readings] = []
    meters: dict[str, MeterResponse] = {}
    rest_kw = power_of(device_id, cycle.latest) or 0.0

    async def switch(to_on: bool, extra_s: float) -> bool:
        before = (await cycle.hold(_WINDOW_S + extra_s))[-_WINDOW_S:]
        cycle.steps_kw = {device_id: step_kw if to_on else 0.0}
        if not await cycle.until(lambda: responds(cycle, device_id, step_kw, rest_kw) == to_on, device_id):
            return False
        await settle(cycle, device_id, step_kw)
        after = await cycle.hold(_WINDOW_S)
        off, on = (before, after) if to_on else (after, before)
        edge = Edge.between(device_id, off, on)
        if edge and abs(edge.own_kw) > NOISE_KW:
            edges.append(edge)
            drawing.extend(on)
        return True

    try:
        for extra_s in _EXTRA_HOLDS_S:
            if not (await switch(True, extra_s) and await switch(False, extra_s)):
                break
            meters = {id_: each for id_ in cycle.site.meters if (each := MeterResponse.of(id_, edges))}
            if meters and all(each.is_conclusive for each in meters.values()):
                break
    finally:
        cycle.end_steps()
    if not meters:
        return None
    own_kw = statistics.median(each.own_kw for each in edges)
    return StepResult(device_id, step_kw, own_kw, _terminals(device_id, drawing), meters)


def _terminals(device_id: str, drawing: Sequence[Readings]) -> tuple[int, ...] | None:
    readings = [each.chargers[device_id] for each in drawing if device_id in each.chargers]
    currents_a = zip(*(each.currents_a for each in readings if each.currents_a), strict=True)
    return tuple(n for n, each in enumerate(currents_a) if statistics.median(each) > _TERMINAL_A) or None
