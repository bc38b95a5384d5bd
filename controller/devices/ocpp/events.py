"""What a station tells us, in the same terms for every version of OCPP.

Times are seconds since 1970 by the station's own clock. A connector is an EVSE in OCPP 2.x.
Tags are left out of every `repr`, so that they cannot reach a log or an error text.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal

from controller.devices.readings import PerLine

Version = Literal["1.6", "2.0.1", "2.1"]


class Status(Enum):
    """The state of a connector."""

    AVAILABLE = auto()
    PREPARING = auto()
    """A cable or a tag is there, and no transaction yet."""
    OCCUPIED = auto()
    """OCPP 2.x: a cable is there. Only a transaction's events say more."""
    CHARGING = auto()
    SUSPENDED_BY_STATION = auto()
    SUSPENDED_BY_CAR = auto()
    FINISHING = auto()
    UNAVAILABLE = auto()
    FAULTED = auto()


@dataclass(frozen=True, slots=True)
class Sample:
    """The meter values of one instant."""

    time: float | None
    context: str = "Sample.Periodic"
    import_kwh: float | None = None
    export_kwh: float | None = None
    power_kw: float | None = None
    """Into the car, less out of it."""
    currents_a: PerLine | None = None
    current_a: float | None = None
    """Where the station names no phase."""
    soc_percent: float | None = None
    signed: tuple[object, ...] = field(default=(), repr=False)
    """Signed meter values, exactly as they came. They may hold the tag."""


@dataclass(frozen=True, slots=True)
class Boot:
    """The station has started, or has at least begun a new session with us."""

    vendor: str | None
    model: str | None
    firmware: str | None


@dataclass(frozen=True, slots=True)
class StatusChange:
    """The new status of one or more connectors. Connector 0 is the station as a whole."""

    statuses: Mapping[int, Status]


@dataclass(frozen=True, slots=True)
class MeterValues:
    """Samples that name no transaction."""

    connector: int
    samples: tuple[Sample, ...]


@dataclass(frozen=True, slots=True)
class Authorize:
    """May this tag charge?"""

    tag: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class TransactionEvent:
    """The start of a transaction, news of it, or its end. It may be a replay or a duplicate."""

    kind: Literal["started", "updated", "ended"]
    transaction_id: str | None
    """None at a start in 1.6, where the answer gives the id."""
    connector: int | None
    """None where the message does not say: at a stop in 1.6, and in many events of 2.x."""
    time: float | None
    tag: str | None = field(default=None, repr=False)
    meter_kwh: float | None = None
    """The import register at the start or at the end."""
    samples: tuple[Sample, ...] = ()
    status: Status | None = None
    """2.x only, as are the next two."""
    sequence: int | None = None
    is_offline: bool = False
    reason: str | None = None
    """Why it ended."""


@dataclass(frozen=True, slots=True)
class ChargingNeeds:
    """What a car has asked for through ISO 15118. Each energy counts from the time of the message."""

    connector: int
    departure: float | None = None
    energy_kwh: float | None = None
    soc_percent: float | None = None
    target_soc_percent: float | None = None
    capacity_kwh: float | None = None
    to_full_kwh: float | None = None
    to_floor_kwh: float | None = None
    """To the lowest charge that the car allows for discharging. Negative while it is above that."""
    is_bidirectional: bool = False


@dataclass(frozen=True, slots=True)
class Notice:
    """A message that needs an answer and changes nothing here, such as a Heartbeat."""


Event = Boot | StatusChange | MeterValues | Authorize | TransactionEvent | ChargingNeeds | Notice
