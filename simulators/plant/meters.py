"""The site's meters: what they measure in the cables, with any current transformer that is reversed."""

import math

from controller.devices.readings import MeterReading, PerLine
from controller.site.model import GRID
from controller.wiring import Wiring
from simulators.plant.cables import Cables
from simulators.scenarios.faults import ActiveFaults, PlantFaultKind

_NOTHING = (0.0, 0.0, 0.0)


class MeterUnit:
    """One meter, at the grid connection or on a circuit. Only the grid's has energy counters."""

    def __init__(self, name: str, cables: Cables, faults: ActiveFaults) -> None:
        self._name, self._cables, self._faults = name, cables, faults
        self.is_live = True
        """Whether there is voltage at its terminals."""
        self._import_kwh = self._export_kwh = 0.0

    def run(self, true_kw: float, hours: float) -> None:
        """Add the measured energy to the counters, while the true power is `true_kw`."""
        power_kw = sum(self._powers_kw()) if PlantFaultKind.REVERSED_CT in self._faults else true_kw
        self._import_kwh += max(0.0, power_kw) * hours
        self._export_kwh += max(0.0, -power_kw) * hours

    def reading(self, time: float) -> MeterReading:
        counters = (self._import_kwh, self._export_kwh) if self._name == GRID else (None, None)
        if not self.is_live:
            return MeterReading(0.0, _NOTHING, _NOTHING, _NOTHING, *counters)
        # A real voltage always varies. The controller uses that to detect a frozen meter.
        volts = self._cables.voltage_v * (1 + 0.002 * math.sin(time))
        powers_kw, currents_a = self._powers_kw(), self._cables.currents_a(self._name)
        return MeterReading(sum(powers_kw), currents_a, powers_kw, (volts,) * 3, *counters)

    def _powers_kw(self) -> PerLine:
        if not self.is_live:
            return _NOTHING
        powers_kw = self._cables.powers_kw(self._name)
        if (fault := self._faults.get(PlantFaultKind.REVERSED_CT)) is None:
            return powers_kw
        lines = Wiring.parse(fault.lines).lines
        first, second, third = (0.0 - kw if line in lines else kw for line, kw in enumerate(powers_kw))
        return first, second, third
