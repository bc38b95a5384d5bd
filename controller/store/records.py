"""What the controller keeps. Times are seconds since 1970, UTC."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Request:
    """What a driver asks for. None is not said."""

    departure: float | None = None
    energy_kwh: float | None = None
    target_soc_percent: float | None = None
    min_soc_percent: float | None = None
    discharge_allowed: bool | None = None
    charge_now: bool | None = None


@dataclass(slots=True)
class Session:
    """The charging record of one car's stay."""

    id: str
    charger_id: str
    arrival: float
    departure: float | None = None
    device_session_id: str | None = None
    seen_at: float = 0.0
    stated: Request = field(default_factory=Request)
    """Through the charger."""
    chosen: Request = field(default_factory=Request)
    """Through us; it overrides what was stated."""
    soc_percent: float | None = None
    capacity_kwh: float | None = None
    filled_at: float | None = None
    """Since when the car has wanted no more."""
    delivered_kwh: float = 0.0
    returned_kwh: float = 0.0
    renewable_kwh: float = 0.0
    price: float = 0.0
    compensation: float = 0.0
    start_import_kwh: float | None = None
    end_import_kwh: float | None = None
    start_export_kwh: float | None = None
    end_export_kwh: float | None = None
    estimated: str | None = None
    """Why its energy or its times are an estimate. None where they were measured."""

    @property
    def request(self) -> Request:
        stated, chosen = self.stated, self.chosen
        if chosen == _SILENT:
            return stated
        # An energy and a target charge are two ways to say one thing, so choosing either replaces both.
        amount = stated if chosen.energy_kwh is None and chosen.target_soc_percent is None else chosen
        return Request(
            stated.departure if chosen.departure is None else chosen.departure,
            amount.energy_kwh,
            amount.target_soc_percent,
            stated.min_soc_percent if chosen.min_soc_percent is None else chosen.min_soc_percent,
            stated.discharge_allowed if chosen.discharge_allowed is None else chosen.discharge_allowed,
            chosen.charge_now,
        )


_SILENT = Request()


@dataclass(frozen=True, slots=True)
class Counter:
    """Where one of a charger's lifetime counters stood when its energy was last credited."""

    reading_kwh: float
    changed_at: float
    estimated_kwh: float = 0.0
    """Credited since then from its power, while it gave no reading that could be believed."""
    doubted_kwh: float | None = None
    """A reading that did not follow on. If the counter runs on from there, it has wrapped or been reset."""
    unseen_kwh: float = 0.0
    """The most that may have flowed since then while the charger was not watched."""
    skipped_kwh: float = 0.0
    """Its last jump that was not credited. It may yet jump back."""
    unproven_kwh: float = 0.0
    """Its last step that was credited although the power did not show it. It may yet step back."""


@dataclass(frozen=True, slots=True)
class Odometer:
    charger_id: str
    seen_at: float
    power_kw: float
    imported: Counter | None
    exported: Counter | None
    address: str | None = None
    """Where the charger is on the network. It stays the same when the charger gets another id."""


@dataclass(frozen=True, slots=True)
class Reading:
    """The mean of one quantity over `seconds` from `start`."""

    name: str
    start: float
    seconds: float
    value: float


@dataclass(frozen=True, slots=True)
class Quarter:
    """One of the grid meter's quarter-hours."""

    start: float
    known_s: float = 0.0
    imported_kwh: float = 0.0
    exported_kwh: float = 0.0
    energy_cost: float = 0.0


@dataclass(frozen=True, slots=True)
class StoredPlan:
    made_at: float
    status: str
    problem_json: str
    plan_json: str | None


@dataclass(frozen=True, slots=True)
class Alarm:
    kind: str
    subject: str
    """A device's id, or a part of the controller."""
    detail: str
    start: float
    end: float | None = None


@dataclass(frozen=True, slots=True)
class OutsideLimit:
    """A limit set from outside for a while, such as a grid operator's request."""

    start: float
    end: float
    source: str
    import_kw: float | None = None
    export_kw: float | None = None
    id: int | None = None
