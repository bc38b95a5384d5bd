"""What one control cycle decides on: the site as it is, and what the plan asks of it now."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from controller.devices.readings import Readings


@dataclass(frozen=True, slots=True)
class Car:
    """A plugged-in car's wants. Energies are as the charger's meter counts them."""

    session_id: str
    arrival: float
    departure: float
    needed_kwh: float
    """What it still has to get by its departure."""
    spare_kwh: float | None = None
    """What it may give back before it reaches the driver's floor; None without consent."""
    charge_now: bool = False
    asked: Hashable = None
    """Changes whenever the driver asks for something else."""

    def laxity_s(self, time: float, power_kw: float) -> float:
        """How long it could still wait, and be served in time at this power."""
        return self.departure - time - 3600 * self.needed_kwh / max(power_kw, 0.1)


@dataclass(frozen=True, slots=True)
class Snapshot:
    time: float
    tick: float
    """Monotonic seconds, for timers."""
    readings: Readings
    cars: Mapping[str, Car]
    """By charger id."""
    import_limit_kw: float
    """The connection's limit, or an outside limit where that is lower."""
    export_limit_kw: float


@dataclass(frozen=True, slots=True)
class Targets:
    """The plan, at one moment."""

    cars_kw: Mapping[str, float] = field(default_factory=dict)
    """By session id. A car that came after the plan was made is absent."""
    batteries_kw: Mapping[str, float] = field(default_factory=dict)
    grid_kw: float = 0.0
    short: frozenset[str] = frozenset()
    """The sessions that the plan cannot serve in full."""
    grid_floor_kw: float | None = None
    """Generation is curtailed rather than let the grid's power fall below this, as prices are negative."""
    grid_cap_kw: float | None = None
    """Importing more for the rest of this quarter-hour would raise the demand charge."""
