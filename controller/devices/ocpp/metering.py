"""Follows one connector's meter through its samples, and through the known faults of stations' meters."""

import math

from controller.devices.device import Device
from controller.devices.ocpp.events import Sample
from controller.devices.ocpp.profile import StationProfile
from controller.devices.readings import PerLine

_SHORTEST_SPAN_S = 5.0
"""Power is worked out from two energy values only if they are this far apart."""
_SMALLEST_STEP_KWH = 0.01
"""Less energy than this is lost in rounding, and says nothing about a register's unit."""
_STEPS_TO_PROVE_KWH = 3


class ConnectorMeter:
    """The latest values of one connector. Times are ticks of our monotonic clock."""

    def __init__(self, device: Device, profile: StationProfile) -> None:
        self.power_kw = 0.0
        self.power_at = -math.inf
        self.currents_a: PerLine | None = None
        self.import_kwh: float | None = None
        self.export_kwh: float | None = None
        self.soc_percent: float | None = None
        self.start_kwh: float | None = None
        """The import register when the present transaction began."""
        self._device, self._profile = device, profile
        self._energy_scale = 1000.0 if profile.energy_in_kwh else 1.0
        self._tiny_steps = 0
        self._last_energy: tuple[float, float] | None = None
        """The last energy sample as the station gave it, and its tick."""
        self._measures_power = False

    def begin(self, meter_kwh: float | None) -> None:
        self.start_kwh, self._last_energy = meter_kwh, None
        if meter_kwh is not None:
            self.import_kwh = meter_kwh

    def end(self, meter_kwh: float | None) -> None:
        self.start_kwh = self.soc_percent = self._last_energy = None
        if meter_kwh:
            self.import_kwh = meter_kwh

    def note_no_flow(self, tick: float) -> None:
        self.power_kw, self.power_at, self.currents_a, self._last_energy = 0.0, tick, None, None

    def take(self, sample: Sample, tick: float) -> None:
        """Take in a live sample that was measured at `tick`."""
        power_kw, currents_a = sample.power_kw, sample.currents_a
        if currents_a is None and sample.current_a is not None and self._device.terminals == 1:
            currents_a = (sample.current_a, 0.0, 0.0)
        if currents_a and self._device.terminals == 1:
            # A single-phase station may name the site's phase and not its own terminal.
            currents_a = (max(currents_a), 0.0, 0.0)
        if power_kw is None and currents_a and not self._measures_power:
            power_kw = sum(currents_a) / self._device.terminals * self._device.kw_per_a
        self._measures_power |= sample.power_kw is not None
        mean_kw = self._take_energy(sample, tick, power_kw)
        if power_kw is None and not self._measures_power and self.currents_a is None:
            power_kw = mean_kw
        if sample.soc_percent is not None:
            self.soc_percent = sample.soc_percent
        if power_kw is not None and abs(power_kw) <= self._device.absurd_kw and tick >= self.power_at:
            is_possible = currents_a and max(currents_a) * self._device.kw_per_a <= 3 * self._device.absurd_kw
            self.power_kw, self.power_at = power_kw, tick
            self.currents_a = currents_a if is_possible else None

    def _take_energy(self, sample: Sample, tick: float, power_kw: float | None) -> float | None:
        """Gives the mean power since the last energy sample, where that can be known."""
        if sample.export_kwh is not None and (sample.export_kwh or not self.export_kwh):
            self.export_kwh = sample.export_kwh
        given_kwh, last = sample.import_kwh, self._last_energy
        # Some stations repeat the transaction's first value among later ones, and some dip to zero.
        if given_kwh is None or sample.context == "Transaction.Begin" or (last and given_kwh < last[0]):
            return None
        mean_kw = None
        if last is None or tick - last[1] >= _SHORTEST_SPAN_S:
            self._last_energy = given_kwh, tick
            if last:
                hours = (tick - last[1]) / 3600
                self._check_unit(given_kwh - last[0], (power_kw or 0.0) * hours)
                mean_kw = (given_kwh - last[0]) * self._energy_scale / hours
        register_kwh = given_kwh * self._energy_scale
        if self._profile.samples_count_the_stay:
            if self.start_kwh is not None:
                self.import_kwh = self.start_kwh + register_kwh
        elif register_kwh >= (self.start_kwh or 0.0) and (register_kwh or not self.import_kwh):
            self.import_kwh = register_kwh
        return mean_kw

    def _check_unit(self, step_kwh: float, expected_kwh: float) -> None:
        """A register that keeps moving a thousandth of what the power says is in kWh, and labelled Wh."""
        if expected_kwh >= _SMALLEST_STEP_KWH:
            is_tiny = expected_kwh / 2 < 1000 * step_kwh < expected_kwh * 2
            self._tiny_steps = self._tiny_steps + 1 if is_tiny else 0
            if self._tiny_steps >= _STEPS_TO_PROVE_KWH:
                self._energy_scale = 1000.0
