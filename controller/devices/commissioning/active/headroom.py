"""Decide whether a test step fits within the site's limits, without trusting what is being tested.

A meter's sign, a charger's phases and its circuit may all be wrong. So powers count by their size, a step
counts on all three phases, and it must fit on every circuit.
"""

from collections.abc import Mapping, Sequence

from controller.devices.commissioning.active.response import powers_kw
from controller.devices.readings import MeterReading, Readings
from controller.site.model import GRID, Site
from controller.wiring import LINES

NOISE_KW = 0.3  # A smaller power is standby draw or measuring error.
_USABLE = (
    0.95  # The share of a limit that the test may fill. The rest is for the time that a car takes to stop.
)
_STEADY_LOAD = 0.7  # The share of the lowest recent load that is trusted to stay and take a battery's power.


class Headroom:
    """The room that the `recent` readings leave, all of which were taken with no step on."""

    def __init__(self, site: Site, recent: Sequence[Readings]) -> None:
        self._site = site
        self._recent = recent
        self._batteries = {each.id: each for each in site.batteries}

    def import_refusal(self, steps_kw: Mapping[str, float]) -> str | None:
        """Name the limit that has no room for these chargers and batteries to draw this much more."""
        site, latest = self._site, self._recent[-1]
        if GRID not in latest.meters:
            return "the grid meter cannot be read"
        # Generation may end at any moment, and other loads may rise to their stated reserve.
        load_kw = max(max(self._sizes_kw()) + self._feeding_kw(), site.grid.reserve_kw or 0)
        if load_kw + sum(steps_kw.values()) > _USABLE * site.grid.import_limit_kw:
            return "the import limit has no room"
        steps_a = sum(self._amperes(id_, kw) for id_, kw in steps_kw.items())
        for id_, limit_a in site.ratings_a.items():
            if self._load_a(id_, steps_kw) + steps_a > _USABLE * limit_a:
                return f"{_named(id_)} has no room"
        if site.grid.imbalance_a:
            grid = [each.meters[GRID] for each in self._recent if GRID in each.meters]
            uneven_a = sum(self._amperes(id_, kw) for id_, kw in steps_kw.items() if not self._is_even(id_))
            if uneven_a and max(map(_imbalance_a, grid)) + uneven_a > _USABLE * site.grid.imbalance_a:
                return "imbalance_a has no room"
        return None

    def export_refusal(self, step_kw: float) -> str | None:
        """The same for a battery that feeds this much, as it does if a charging step has the wrong sign."""
        feeding_kw = self._feeding_kw()
        load_kw = _STEADY_LOAD * min(self._sizes_kw(), default=0) if feeding_kw < NOISE_KW else 0
        has_room = feeding_kw + step_kw - load_kw <= self._site.grid.export_limit_kw
        return None if has_room else "the export limit has no room"

    def curtailable_kw(self) -> float:
        """How much generation can be taken away now, even if the grid must supply all of it."""
        if (meter := self._recent[-1].meters.get(GRID)) is None:
            return 0.0
        grid = self._site.grid
        room_kw = _USABLE * grid.import_limit_kw - _size_kw(meter)
        site, meters = self._site, self._recent[-1].meters
        for generator in site.generators:
            for id_ in {GRID, *(each.id for each in site.circuits_above(generator.circuit))}:
                if id_ in site.ratings_a and id_ in meters:
                    room_a = _USABLE * site.ratings_a[id_] - _largest_a(meters[id_], grid.phase_voltage_v)
                    room_kw = min(room_kw, room_a * generator.phases.kw_per_a(grid.phase_voltage_v))
        if room_kw < 0 and meter.power_kw < -grid.import_limit_kw:
            return -meter.power_kw  # More than the site can import, so it really is export.
        return max(room_kw, 0.0)

    def _sizes_kw(self) -> list[float]:
        return [_size_kw(each.meters[GRID]) for each in self._recent if GRID in each.meters]

    def _feeding_kw(self) -> float:
        """The most that generators and batteries may be feeding. A silent one counts at its rating."""
        site, latest = self._site, self._recent[-1]
        return sum(
            abs(latest.generators[each.id].power_kw) if each.id in latest.generators else each.rated_kw
            for each in site.generators
        ) + sum(
            abs(latest.batteries[each.id].power_kw) if each.id in latest.batteries else each.max_discharge_kw
            for each in site.batteries
        )

    def _amperes(self, device_id: str, power_kw: float) -> float:
        if charger := self._site.chargers.get(device_id):
            return power_kw / charger.kw_per_a
        return power_kw / self._batteries[device_id].phases.kw_per_a(self._site.grid.phase_voltage_v)

    def _is_even(self, device_id: str) -> bool:
        """Whether a device loads all three phases alike. On an AC charger, the car chooses."""
        if charger := self._site.chargers.get(device_id):
            return charger.is_dc and len(charger.wiring.lines) == len(LINES)
        return len(self._batteries[device_id].phases.lines) == len(LINES)

    def _load_a(self, circuit_id: str, stepped: Mapping[str, float]) -> float:
        """The most that one phase of a circuit or the main fuse carries without the steps."""
        site, latest = self._site, self._recent[-1]
        volts = site.grid.phase_voltage_v

        def is_behind(other: str | None) -> bool:
            return circuit_id in (each.id for each in site.circuits_above(other))

        if circuit_id == GRID:
            reserve_a = (site.grid.reserve_kw or 0) * 1000 / 3 / volts
        else:
            reserve_a = sum(each.reserve_a for each in site.circuits if is_behind(each.id))
        if circuit_id in latest.meters:
            meters = [each.meters[circuit_id] for each in self._recent if circuit_id in each.meters]
            return max(reserve_a, *(_largest_a(each, volts) for each in meters))
        chargers = [each for each in site.chargers.values() if is_behind(each.circuit)]
        # A silent charger may be drawing anything. That must not block the test of every other circuit.
        is_own = any(each.id in stepped for each in chargers)
        for charger in chargers:
            if reading := latest.chargers.get(charger.id):
                reserve_a += max(reading.currents_a or (abs(reading.power_kw) * 1000 / volts,))
            elif is_own:
                reserve_a += charger.max_kw / charger.kw_per_a
        return reserve_a


def reason_to_stop(site: Site, readings: Readings, grid_signs: Mapping[int, int] | None) -> str | None:
    """Why a step that is on must end now. Export is watched only if `grid_signs` is given."""
    if (grid := readings.meters.get(GRID)) is None:
        return "the grid meter could not be read"
    if _size_kw(grid) > _USABLE * site.grid.import_limit_kw:
        return "the site came near its import limit"
    if grid_signs is not None:
        power_kw = sum(kw * grid_signs.get(phase, 1) for phase, kw in enumerate(powers_kw(grid)))
        if -power_kw > site.grid.export_limit_kw + NOISE_KW:
            return "the site reached its export limit"
    for id_, limit_a in site.ratings_a.items():
        meter = readings.meters.get(id_)
        if meter and _largest_a(meter, site.grid.phase_voltage_v) > _USABLE * limit_a:
            return f"{_named(id_)} came near its limit"
    if site.grid.imbalance_a and _imbalance_a(grid) > site.grid.imbalance_a:
        return "the phases were further apart than imbalance_a"
    return None


def _named(circuit_id: str) -> str:
    return "the main fuse" if circuit_id == GRID else f'circuit "{circuit_id}"'


def _size_kw(meter: MeterReading) -> float:
    """The most that flows through a meter, whichever of its current transformers are reversed."""
    return sum(map(abs, powers_kw(meter)))


def _largest_a(meter: MeterReading, phase_voltage_v: float) -> float:
    """The highest phase current. A meter that gives only its total may have all of it on one phase."""
    return max(meter.currents_a or [abs(kw) * 1000 / phase_voltage_v for kw in powers_kw(meter)])


def _imbalance_a(meter: MeterReading) -> float:
    """The difference between the highest and lowest phase current, where the meter gives them."""
    return max(meter.currents_a) - min(meter.currents_a) if meter.currents_a else 0.0
