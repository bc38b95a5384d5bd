"""Prove that failsafe timers fire: stop writing to devices, and see what they do by themselves."""

import math
from collections.abc import AsyncIterator, Callable, Sequence

from controller.devices.commissioning.active.cycle import ActiveCycle, StepEndedError
from controller.devices.commissioning.active.headroom import NOISE_KW
from controller.devices.commissioning.active.response import power_of
from controller.devices.commissioning.active.steps import responds, settle
from controller.devices.commissioning.active.verdicts import Outcome, StepResult, Verdict
from controller.devices.readings import FAILSAFE_TIMEOUT_S

_GRACE_S = 15  # After its timeout, for the device to act and the car to follow.
_TOLERANCE = 0.15  # The share by which a car's power may differ from what its failsafe allows.


async def prove_failsafes(
    cycle: ActiveCycle, results: Sequence[StepResult], progress: Callable[[str], None]
) -> AsyncIterator[Verdict]:
    """Test the devices that responded to their steps, as many together as the limits allow."""
    waiting = []
    for result in results:
        if reason := _untestable(cycle, result):
            yield Verdict(result.device_id, "failsafe", Outcome.NOT_PROVEN, reason)
        else:
            waiting.append(result)
    while waiting:
        group = waiting[:1]
        for result in waiting[1:]:
            group += [] if _refusal(cycle, [*group, result]) else [result]
        waiting = [each for each in waiting if each not in group]
        ids = [each.device_id for each in group]
        silence_s = max(_timeout_s(cycle, id_) + cycle.delay_s(id_) for id_ in ids) + _GRACE_S
        progress(f"Leaving {', '.join(ids)} without setpoints for {silence_s:.0f} s")
        try:
            verdicts = await _test(cycle, group, silence_s)
        except StepEndedError as error:
            verdicts = [Verdict(id_, "failsafe", Outcome.NOT_PROVEN, f"ended early: {error}") for id_ in ids]
        finally:
            cycle.end_steps()
        for verdict in verdicts:
            yield verdict
        await cycle.until(lambda: all(cycle.is_idle(each.device_id) for each in results), *ids)


def _timeout_s(cycle: ActiveCycle, device_id: str) -> float:
    """Infinite for a device that has no timer."""
    client = cycle.fleet.clients[device_id]
    if client.commands is None:
        return client.pace.failsafe_s  # An OCPP charger's lease.
    control = client.commands.control
    return math.inf if control.on_silence == "keeps" else control.own_timeout_s or FAILSAFE_TIMEOUT_S


def _must_not_read(cycle: ActiveCycle, device_id: str) -> set[str]:
    """The devices whose polling would restart this one's timer: itself, and others at its address."""
    client = cycle.fleet.clients[device_id]
    if not (client.commands and client.commands.control.reads_restart_timer):
        return set()
    return {id_ for id_, each in cycle.fleet.clients.items() if each.device.address == client.device.address}


def _untestable(cycle: ActiveCycle, result: StepResult) -> str | None:
    if math.isinf(_timeout_s(cycle, result.device_id)):
        return (
            "it has no timer that is known to work, so it may keep its last setpoint if the controller dies"
        )
    if not _must_not_read(cycle, result.device_id).isdisjoint(cycle.site.meters):
        return "reading the meter at the same address restarts its timer"
    if refusal := _refusal(cycle, [result]):
        return f"{refusal} for what it would do if its failsafe were wrong"
    return None


def _refusal(cycle: ActiveCycle, group: Sequence[StepResult]) -> str | None:
    """A charger whose failsafe is wrong may go to full power. A battery would keep its step."""
    chargers = cycle.site.chargers
    batteries_kw = {each.device_id: abs(each.setpoint_kw) for each in group if each.device_id not in chargers}
    chargers_kw = {
        each.device_id: chargers[each.device_id].max_kw for each in group if each.device_id in chargers
    }
    refusal = cycle.headroom.import_refusal(chargers_kw | batteries_kw)
    return refusal or (cycle.headroom.export_refusal(sum(batteries_kw.values())) if batteries_kw else None)


async def _test(cycle: ActiveCycle, group: Sequence[StepResult], silence_s: float) -> list[Verdict]:
    steps_kw = {each.device_id: each.setpoint_kw for each in group}
    failsafes_kw = {id_: cycle.fleet.clients[id_].device.failsafe_kw for id_ in steps_kw}

    async def command(setpoints_kw: dict[str, float]) -> set[str]:
        """Return the devices that followed."""

        def following() -> set[str]:
            present = [id_ for id_ in steps_kw if power_of(id_, cycle.latest) is not None]
            return {id_ for id_ in present if responds(cycle, id_, steps_kw[id_]) == bool(setpoints_kw[id_])}

        cycle.steps_kw = setpoints_kw
        await cycle.until(lambda: len(following()) == len(steps_kw), *steps_kw)
        await settle(cycle, group[0].device_id, group[0].setpoint_kw)
        # A device that takes one write at a time may pause on its way to the new setpoint.
        await cycle.until(lambda: len(following()) == len(steps_kw), *steps_kw)
        return following()

    # Each starts from a setpoint that cannot be taken for its failsafe.
    started = await command({id_: 0.0 if failsafes_kw[id_] else kw for id_, kw in steps_kw.items()})
    cycle.fleet.unwritten = frozenset(steps_kw)
    cycle.fleet.unread = frozenset().union(*(_must_not_read(cycle, id_) for id_ in steps_kw))
    await cycle.hold(silence_s)
    cycle.fleet.unread = frozenset()
    await cycle.once()
    await cycle.until(lambda: all(power_of(id_, cycle.latest) is not None for id_ in steps_kw), *steps_kw)
    alone = cycle.latest
    cycle.fleet.unwritten = frozenset()
    # A car that has become full or left also stops. So each must show that it still takes power.
    usable = started & await command(steps_kw)
    return [
        _verdict(
            cycle, each, power_of(each.device_id, alone) if each.device_id in usable else None, silence_s
        )
        for each in group
    ]


def _verdict(cycle: ActiveCycle, result: StepResult, alone_kw: float | None, silence_s: float) -> Verdict:
    def verdict(outcome: Outcome, detail: str) -> Verdict:
        return Verdict(result.device_id, "failsafe", outcome, detail)

    if alone_kw is None:
        return verdict(Outcome.NOT_PROVEN, "it stopped answering or taking power during the test")
    client = cycle.fleet.clients[result.device_id]
    failsafe_kw, found = client.device.failsafe_kw, f"after {silence_s:.0f} s without setpoints"
    margin_kw = NOISE_KW + _TOLERANCE * abs(result.own_kw)
    is_released = client.commands is not None and client.commands.control.on_silence == "release"
    if is_released and client.device.kind == "battery" and abs(alone_kw - result.own_kw) > margin_kw:
        return verdict(Outcome.PROVEN, f"{found} it had returned to its own control")
    # A one-phase car takes only its share of what a three-phase charger offers.
    allowed_kw = failsafe_kw * (len(result.terminals) if result.terminals else 3) / 3
    if client.device.terminals == 1:
        allowed_kw = failsafe_kw
    if abs(alone_kw) > allowed_kw * (1 + _TOLERANCE) + (NOISE_KW if failsafe_kw else margin_kw):
        detail = f"{found} it was at {abs(alone_kw):.1f} kW, where its failsafe allows {allowed_kw:.1f} kW"
        return verdict(Outcome.WRONG, f"{detail}: check the timeout and the fallback value in the device")
    if failsafe_kw and abs(alone_kw) <= NOISE_KW:
        detail = f"{found} it was still paused: either its timer did not fire, or it falls back to 0"
        return verdict(Outcome.NOT_PROVEN, detail)
    return verdict(Outcome.PROVEN, f"{found} it had gone to {abs(alone_kw):.1f} kW")
