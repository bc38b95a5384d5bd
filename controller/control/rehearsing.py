"""Noticing, while the service runs, that simulated devices have replaced real ones, or the reverse."""

import asyncio

from controller.control.service import Service
from controller.devices.simulated import is_simulated
from controller.site.model import GRID

REAL_AFTER_S = 15.0
"""How long a meter must answer with no simulator there. The simulator's last reading is stale by then."""
_ALARM = ("rehearsal", "controller")


class DeviceWatch:
    """Sets `changed` when the service must be built again, to keep its records in the other database."""

    def __init__(self, service: Service) -> None:
        assert service.recorder is not None
        self.changed = asyncio.Event()
        self._controller = service.controller
        self._was_simulated = service.recorder.rehearsal == "simulated"
        self._not_real_at = self._controller.clock.monotonic()
        service.recorder.is_refused = self._is_simulator_new
        service.watchers.append(self._check)
        if self._was_simulated:
            service.troubles[_ALARM] = (
                "this is a rehearsal: the devices are those of `wattyard simulate`, and nothing is billed"
            )

    def _is_simulator_new(self) -> bool:
        if not self._was_simulated and is_simulated(self._controller.site):
            self.changed.set()
        return not self._was_simulated and self.changed.is_set()

    def _check(self, _seconds: float) -> None:
        controller = self._controller
        tick = controller.clock.monotonic()
        if not self._was_simulated:
            self._is_simulator_new()
        elif is_simulated(controller.site) or not (
            controller.last and GRID in controller.last[0].readings.meters
        ):
            self._not_real_at = tick
        elif tick - self._not_real_at >= REAL_AFTER_S:
            self.changed.set()
