"""The schedule of plant faults, and two faults that are not in a device: car swaps and a wrong clock."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import replace

from controller.clock import Clock
from simulators.scenarios.faults import PC, ActiveFaults, Fault, PlantFaultKind
from simulators.scenarios.scenario import CarBattery, Scenario, Visit

_BOOT_S = 40.0
"""The boot time. A PC without a clock battery shows this, after 1970, when the controller starts."""


class Timeline:
    """The plant's faults in time order. Of two of one kind on one device, the later to begin applies."""

    def __init__(self, start: float, faults: Iterable[Fault]) -> None:
        self.active: defaultdict[str, ActiveFaults] = defaultdict(dict)
        """By device id. Each dictionary is changed in place, so a device can keep its own."""
        self._begun: defaultdict[str, list[Fault]] = defaultdict(list)
        edges = [
            (start + at_s, is_end, fault)
            for fault in faults
            for at_s, is_end in ((fault.after_s, False), (fault.until_s, True))
            if at_s < math.inf
        ]
        self._edges = deque(sorted(edges, key=lambda edge: edge[:2]))

    @property
    def next_change(self) -> float:
        return self._edges[0][0] if self._edges else math.inf

    def advance_to(self, time: float) -> list[str]:
        """Return the ids of the devices whose faults have changed."""
        changed = []
        while self.next_change <= time:
            _, is_end, fault = self._edges.popleft()
            begun, active = self._begun[fault.device], self.active[fault.device]
            if is_end:
                begun.remove(fault)
            else:
                begun.append(fault)
            active.clear()
            active.update({PlantFaultKind(each.kind): each for each in begun})
            changed.append(fault.device)
        return changed


class PcClock:
    """The `Clock` of the PC that runs the controller: the plant's time, with any clock faults applied."""

    def __init__(self, true: Clock, faults: Iterable[Fault]) -> None:
        self._true = true
        self.faults = sorted((each for each in faults if each.device == PC), key=lambda each: each.after_s)

    def now(self) -> float:
        now, elapsed_s = self._true.now(), self._true.monotonic()
        for fault in self.faults:
            if not fault.is_active(elapsed_s):
                continue
            if fault.kind is PlantFaultKind.CLOCK_1970:
                now = _BOOT_S + elapsed_s - fault.after_s
            else:
                now += fault.amount
        return now

    def monotonic(self) -> float:
        return self._true.monotonic()


def visits_with_swaps(scenario: Scenario) -> Sequence[Visit]:
    """The scenario's visits, with each one that meets a `car-swap` split between two cars."""
    swaps = [each for each in scenario.faults if each.kind is PlantFaultKind.CAR_SWAP]
    visits = list(scenario.visits)
    for swap in sorted(swaps, key=lambda each: each.after_s):
        time = scenario.start + swap.after_s
        for n, visit in enumerate(visits):
            if visit.charger_id == swap.device and visit.arrival < time < visit.departure:
                visits[n] = replace(visit, departure=time)
                if time + swap.amount < visit.departure:
                    visits.append(_next_car(visit, time + swap.amount))
                break
    return sorted(visits, key=lambda visit: visit.arrival) if swaps else visits


def _next_car(first: Visit, arrival: float) -> Visit:
    """The car after a swap: another capacity, at 35 %, needing 80 %, with no request and no V2G consent."""
    capacity_kwh = 77 if first.pack and first.pack.capacity_kwh == 40 else 40
    pack = CarBattery(capacity_kwh, 35, is_reported=first.pack is not None and first.pack.is_reported)
    need_kwh = (80 - pack.soc_percent) / 100 * capacity_kwh / pack.efficiency
    return Visit(f"{first.session_id}+", first.charger_id, arrival, first.departure, need_kwh, pack)
