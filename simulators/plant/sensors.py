"""Measurement faults: turn a device's true reading into the one that it reports."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from controller.devices.readings import ChargerReading, ChargerState
from simulators.scenarios.faults import ActiveFaults, Fault
from simulators.scenarios.faults import PlantFaultKind as Kind

_REQUEST = ("target_soc_percent", "min_soc_percent", "requested_kwh", "departure", "discharge_allowed")
_COUNTERS = ("import_kwh", "export_kwh")

Fields = dict[str, Any]
"""Fields of a reading, by name."""


class Sensor:
    """The measuring and reporting part of one device that has faults.

    `observe` keeps its memory up to date. `show` changes nothing, so what a device shows does not depend on
    how often it is read. Times are seconds from the start of the simulation.
    """

    def __init__(self, faults: Sequence[Fault], active: ActiveFaults) -> None:
        self._idle_draws = [each for each in faults if each.kind is Kind.COUNTER_IDLE_DRAW]
        self._active = active
        self._held: dict[Kind, tuple[Fault, Any]] = {}
        """For each active fault that holds a value: the fault, and the value."""
        self._session_id: str | None = None
        self._request: Fields | None = None
        self._was_flowing = False
        self._rests_since = 0.0
        self._report: Any = None
        self._reported_at = -math.inf

    def observe(self, elapsed_s: float, true: Any) -> float:
        """Note the true reading at a moment when something changes. Return the time of the next report."""
        self._held = {kind: held for kind, held in self._held.items() if self._active.get(kind) is held[0]}
        if isinstance(true, ChargerReading):
            self._observe_car(elapsed_s, true)
        if self._was_flowing:
            self._rests_since = elapsed_s
        self._was_flowing = bool(true.power_kw)

        if self._begins(Kind.COUNTER_RESET):
            self._hold(Kind.COUNTER_RESET, self._counted(elapsed_s, true))
        if self._begins(Kind.COUNTER_STUCK):
            self._hold(Kind.COUNTER_STUCK, self._counted(elapsed_s, true))
        if self._begins(Kind.POWER_STUCK):
            self._hold(Kind.POWER_STUCK, true.power_kw)
        if self._begins(Kind.SOC_FROZEN):
            self._hold(Kind.SOC_FROZEN, true.soc_percent)
        if self._begins(Kind.STALE_REQUEST) and self._request:
            self._hold(Kind.STALE_REQUEST, self._request)

        if (slow := self._active.get(Kind.SLOW_REPORTS)) is None:
            self._report, self._reported_at = None, -math.inf
            return math.inf
        # The margin covers rounding between seconds since 1970 and seconds from the start.
        if elapsed_s >= self._reported_at + slow.amount - 1e-3:
            self._report, self._reported_at = self._measured(elapsed_s, true), elapsed_s
        return self._reported_at + slow.amount

    def show(self, elapsed_s: float, true: Any) -> Any:
        """The reading that the device gives."""
        return self._report or self._measured(elapsed_s, true)

    def age_s(self, elapsed_s: float) -> float:
        """The age of what `show` gives."""
        return elapsed_s - self._reported_at if self._report else 0.0

    def _observe_car(self, elapsed_s: float, true: ChargerReading) -> None:
        if true.session_id != self._session_id:
            # Each car's state of charge freezes at its own value.
            self._held.pop(Kind.SOC_FROZEN, None)
            self._session_id, self._rests_since = true.session_id, elapsed_s
            if true.state is not ChargerState.FREE:
                self._request = {name: getattr(true, name) for name in _REQUEST}

    def _begins(self, kind: Kind) -> bool:
        return kind in self._active and kind not in self._held

    def _hold(self, kind: Kind, value: Any) -> None:
        self._held[kind] = self._active[kind], value

    def _measured(self, elapsed_s: float, true: Any) -> Any:
        active, held = self._active, self._held
        shown: Fields = {}
        if getattr(true, "import_kwh", None) is not None:
            shown |= self._counters(elapsed_s, true)
        if getattr(true, "soc_percent", None) is not None:
            shown["soc_percent"] = self._soc_percent(elapsed_s, true)
        if (idle := active.get(Kind.COUNTER_IDLE_DRAW)) and not true.power_kw:
            shown["power_kw"] = idle.amount
        if Kind.POWER_STUCK in held:
            shown["power_kw"] = held[Kind.POWER_STUCK][1]
        if Kind.POWER_ZERO in active:
            shown["power_kw"] = 0.0
        if Kind.NO_SESSION_ID in active:
            shown["session_id"] = None
        if Kind.FALSE_UNPLUG in active:
            shown |= dict.fromkeys(("session_id", "soc_percent", "capacity_kwh", *_REQUEST))
            shown["state"] = ChargerState.FREE
        if Kind.STALE_REQUEST in held:
            shown |= held[Kind.STALE_REQUEST][1]
        return replace(true, **shown)

    def _counted(self, elapsed_s: float, true: Any) -> dict[str, float]:
        """The counters with all the idle draw so far."""
        idle_kwh = sum(each.amount * each.active_s(elapsed_s) / 3600 for each in self._idle_draws)
        return {"import_kwh": true.import_kwh + idle_kwh, "export_kwh": true.export_kwh}

    def _counters(self, elapsed_s: float, true: Any) -> Fields:
        active, held = self._active, self._held
        counted = (
            held[Kind.COUNTER_STUCK][1] if Kind.COUNTER_STUCK in held else self._counted(elapsed_s, true)
        )
        shown = {}
        for name in _COUNTERS:
            kwh = counted[name]
            if Kind.COUNTER_RESET in held:
                kwh -= held[Kind.COUNTER_RESET][1][name]
            if steps := active.get(Kind.COUNTER_STEPS):
                kwh = round(math.floor(kwh / steps.amount + 1e-9) * steps.amount, 6)
            if spike := active.get(Kind.COUNTER_SPIKE):
                kwh += spike.amount
            if dip := active.get(Kind.COUNTER_DIP):
                kwh -= dip.amount
            shown[name] = max(0.0, kwh)
        return shown

    def _soc_percent(self, elapsed_s: float, true: Any) -> float:
        active = self._active
        percent: float = self._held[Kind.SOC_FROZEN][1] if Kind.SOC_FROZEN in self._held else true.soc_percent
        if jump := active.get(Kind.SOC_JUMP):
            percent += jump.amount
        if rounded := active.get(Kind.SOC_ROUNDED):
            percent = round(percent / rounded.amount) * rounded.amount
        rest = active.get(Kind.SOC_ZERO_AT_REST)
        if rest and not true.power_kw and elapsed_s - self._rests_since >= rest.amount:
            return 0.0
        return min(100.0, max(0.0, percent))
