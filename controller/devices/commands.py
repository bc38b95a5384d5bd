"""What to write to one device and when, and whether it took."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from controller.clock import Clock
from controller.devices.device import Device
from controller.devices.field import FAILSAFE_TIMEOUT_S, Trouble
from controller.devices.flash import FlashBudget
from controller.devices.schema import SETPOINTS, Control, Value

ECHO_S = 3
"""How long a device may take to show what was written to it."""
OBEY_S = 60
"""How long its power may stay beyond its setpoint."""

Writes = dict[int, float]
"""Values by their step's index in `Control.steps`."""


def mode_of(power_kw: float) -> str:
    return "charge" if power_kw > 0 else "discharge" if power_kw < 0 else "hold"


def _same(first: Value, second: float) -> bool:
    return isinstance(first, float) and math.isclose(first, second, rel_tol=1e-3, abs_tol=1e-3)


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of some writes."""

    written: Writes
    """As the device should now show them, after rounding."""
    refused: dict[int, str]
    """The cause, by step."""


class Commands:
    def __init__(self, device: Device, control: Control, clock: Clock, flash: FlashBudget | None) -> None:
        self.control = control
        self.confirmed_kw: float | None = None
        """The last setpoint that the device acknowledged."""
        self.unconfirmed_kw: set[float] = set()
        """Those sent since, any of which may be in force."""
        self.base_kw = device.rated_kw
        """What a percentage is of."""
        self._device = device
        self._clock = clock
        self._flash = flash
        self._is_stored = any(step.stored and step.uses(*SETPOINTS) for step in control.command)
        self._sent_at = self._restored_at = -math.inf
        self._armed_at: float | None = None
        self._must_restore = True
        self._expected: Writes = {}
        self._earlier: dict[int, deque[tuple[float | None, float]]] = {}
        """By step: values that it may still show, each with the time at which it was replaced."""
        self._echoes: Mapping[int, Value] = {}
        self._differs_since: float | None = None
        self._disobeys_since: float | None = None
        self._refusal: str | None = None

    def allow(self, wanted_kw: float, *, hurry: bool) -> float:
        """The setpoint that the device's pace and flash permit now. Only a rise is ever put off."""
        present_kw = self.confirmed_kw
        if self._flash and self._is_stored:
            wanted_kw = self._flash.afford(wanted_kw, present_kw)
        if (
            hurry
            or present_kw is None
            or self._clock.monotonic() - self._sent_at >= self.control.write_every_s
        ):
            return wanted_kw
        relieves = self._device.kind != "generator" and wanted_kw < present_kw
        retreats = wanted_kw * present_kw >= 0 and abs(wanted_kw) < abs(present_kw)
        return wanted_kw if relieves or retreats else min(present_kw, 0.0) if present_kw < 0 else present_kw

    def is_due(self, power_kw: float) -> bool:
        return (
            power_kw != self.confirmed_kw
            or self._must_restore
            or bool(self.unconfirmed_kw)
            or self._clock.monotonic() - self._sent_at >= self.control.keep_alive_s
        )

    @property
    def is_abandoned(self) -> bool:
        """Its command has run out, and the device will not notice: it has no timer, or our reads feed it."""
        return (
            (self.control.reads_restart_timer or self.control.on_silence == "keeps")
            and self.confirmed_kw is not None
            and self._clock.monotonic() - self._sent_at >= FAILSAFE_TIMEOUT_S
            and self.confirmed_kw != self.allow(self._device.failsafe_kw, hurry=True)
        )

    def forget(self) -> None:
        """The device was out of sight, and may have restarted."""
        self._must_restore = True
        self._echoes = {}
        self._differs_since = self._disobeys_since = None

    def begin(self, power_kw: float) -> Writes:
        """What to write for this setpoint, in order. Call `finish` with what became of it."""
        control, now = self.control, self._clock.monotonic()
        since_s = math.inf if self._armed_at is None else now - self._armed_at
        repeats = control.repeat_arm or self._refusal is not None
        arms = self._must_restore or (repeats and since_s >= control.keep_alive_s)
        variables = self._variables(power_kw)
        mode = mode_of(variables["setpoint_kw"])
        writes: Writes = {}
        for index, step in enumerate(control.steps):
            if arms or index >= len(control.arm):
                value = step.value_in(mode)
                writes[index] = variables[value] if isinstance(value, str) else value
        self.unconfirmed_kw.add(power_kw)
        if self._flash:
            self._spare_flash(self._flash, writes, power_kw)
        return writes

    def finish(self, power_kw: float, outcome: Outcome) -> None:
        now, first_command = self._clock.monotonic(), len(self.control.arm)
        for index, value in outcome.written.items():
            if (before := self._expected.get(index)) != value:
                self._earlier.setdefault(index, deque(maxlen=16)).append((before, now))
                self._expected[index] = value
        armed = any(index < first_command for index in (*outcome.written, *outcome.refused))
        if armed:
            self._armed_at = now
        if failed := [cause for index, cause in outcome.refused.items() if index >= first_command]:
            self._refusal = f"its setpoint was not accepted: {failed[0]}"
            return
        if outcome.refused:
            self._refusal = f"its failsafe could not be armed: {next(iter(outcome.refused.values()))}"
        elif armed or not self.control.arm or not (self._refusal or "").startswith("its failsafe"):
            self._refusal = None
        self.confirmed_kw, self._sent_at, self._must_restore = power_kw, now, False
        self.unconfirmed_kw.clear()

    def fail(self, cause: str) -> None:
        """Nothing is known of what was sent."""
        self._refusal = f"its setpoint was not acknowledged: {cause}"
        self._must_restore = True

    def watch(self, echoes: Mapping[int, Value], power_kw: float | None) -> None:
        """Compare what the device shows and does with what it was told."""
        self._echoes = echoes
        now = self._clock.monotonic()
        if self.confirmed_kw is None or now - self._sent_at >= FAILSAFE_TIMEOUT_S:
            self._differs_since = self._disobeys_since = None
            return
        if all(self._shows(index, echo, now) for index, echo in echoes.items()):
            self._differs_since = None
        elif self._differs_since is None or now - self._restored_at >= 2 * ECHO_S:
            self._differs_since = now if self._differs_since is None else self._differs_since
            self._must_restore, self._restored_at = True, now
        margin_kw = 0.5 + 0.1 * self._device.rated_kw
        low_kw, high_kw = sorted((0.0, self.confirmed_kw))
        if self._device.kind == "generator" and high_kw >= self._device.rated_kw:
            high_kw = math.inf
        if power_kw is None or low_kw - margin_kw <= power_kw <= high_kw + margin_kw:
            self._disobeys_since = None
        elif self._disobeys_since is None:
            self._disobeys_since = now

    @property
    def trouble(self) -> Trouble | None:
        now = self._clock.monotonic()
        if self._refusal:
            return Trouble("write-failed", self._refusal)
        if self._differs_since is not None and now - self._differs_since >= ECHO_S:
            return Trouble("write-ignored", "it does not keep what is written; is remote control enabled?")
        if self._disobeys_since is not None and now - self._disobeys_since >= OBEY_S:
            return Trouble("write-ignored", "it acknowledges its setpoint, but its power stays beyond it")
        if self._flash and self._flash.is_spent:
            per_day = self.control.flash_writes_per_day
            return Trouble(
                "flash-budget", f"its {per_day} writes a day are used up; its setpoint cannot rise"
            )
        return None

    def _shows(self, index: int, echo: Value, now: float) -> bool:
        if echo is None or index not in self._expected or _same(echo, self._expected[index]):
            return True
        return any(
            now - replaced_at < ECHO_S and (value is None or _same(echo, value))
            for value, replaced_at in self._earlier[index]
        )

    def _variables(self, power_kw: float) -> dict[str, float]:
        device = self._device
        # Where the timer would lift a ceiling that the export limit needs, the last ceiling is safer.
        holds = (
            self.control.on_silence == "release" and device.kind == "generator" and not device.may_run_free
        )
        variables = {"timeout_s": 0.0 if holds else float(FAILSAFE_TIMEOUT_S)}
        for name, kw in (("setpoint", power_kw), ("failsafe", device.failsafe_kw)):
            kw = 0.0 - kw if device.connection.reverse_setpoint else kw
            is_free = device.kind == "generator" and kw >= device.rated_kw - 1e-6
            percent = 100.0 if is_free else max(-100.0, min(100.0, 100 * kw / (self.base_kw or 1)))
            variables |= {f"{name}_kw": kw, f"{name}_a": kw / device.kw_per_a, f"{name}_percent": percent}
        return variables

    def _spare_flash(self, flash: FlashBudget, writes: Writes, power_kw: float) -> None:
        steps = self.control.steps
        for index in [index for index in writes if steps[index].stored]:
            if self._holds(index, writes[index], power_kw):
                self._earlier.setdefault(index, deque(maxlen=16))
                self._expected.setdefault(index, writes[index])
                del writes[index]
        stored = [index for index in writes if steps[index].stored]
        if not self._is_stored:
            flash.is_spent = bool(stored) and flash.left <= 0
        retreats = self._is_stored and abs(power_kw) < abs(self.confirmed_kw or math.inf)
        if stored and (flash.left > 0 or retreats):
            flash.spend(raises=abs(power_kw) > abs(self.confirmed_kw or 0))
        else:
            for index in stored:
                del writes[index]

    def _holds(self, index: int, value: float, power_kw: float) -> bool:
        """Whether a stored register has this value already."""
        step, echo = self.control.steps[index], self._echoes.get(index)
        if index not in self._expected:
            return _same(echo, value)
        varies = step.uses(*SETPOINTS) or isinstance(step.value, dict)
        is_known = not varies or self.unconfirmed_kw == {self.confirmed_kw}
        if not (is_known or (_same(self._expected[index], value) and self.unconfirmed_kw == {power_kw})):
            return False
        return self._shows(index, echo, self._clock.monotonic()) or not self._must_restore
