"""What the controller and its web process say to each other, over a socket that only they hold.

What there is one of for each charger is a tuple, since those pickle several times faster.
"""

import asyncio
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from controller.devices.readings import PerLine, Readings
from controller.planning.plan import Plan
from controller.planning.problem import Battery
from controller.series.series import Series
from controller.site.model import Site
from controller.site.outside_limits import OutsideLimit
from controller.store.records import Alarm, DriverRequest
from controller.web.keys import Keys

CYCLE_BUCKETS_S = (
    0.005,
    0.01,
    0.025,
    0.05,
    0.075,
    0.1,
    0.125,
    0.15,
    0.175,
    0.2,
    0.225,
    0.25,
    0.5,
    1,
    2.5,
    10,
)

MOST_LIMITS = 200
"""Outside limits that are still to run. Every cycle goes through all of them."""

Role = Literal["operator", "reader", "driver"]


@dataclass(frozen=True, slots=True)
class Setup:
    """The first message."""

    site: Site
    state_dir: Path
    keys: Keys
    mode: Literal["live", "dry-run", "simulated"]
    log_level: int


class StayView(NamedTuple):
    """A plugged-in car, as its driver has asked and with nothing guessed from other drivers."""

    session_id: str
    arrival: float
    departure: float
    needed_kwh: float
    delivered_kwh: float
    returned_kwh: float
    price: float
    compensation: float
    soc_percent: float | None
    capacity_kwh: float | None
    is_full: bool
    request: tuple[Any, ...]
    """The fields of a `DriverRequest`."""
    is_unconfirmed: bool
    """The plan promises less than that, going by what such drivers really take."""
    is_replanning: bool
    """The plan in force is older than the request."""


class ChargerView(NamedTuple):
    power_kw: float | None
    currents_a: PerLine | None
    setpoint_kw: float
    why: str
    conductor: str | None
    stay: StayView | None


@dataclass(frozen=True, slots=True)
class PlanView:
    """A plan, with what screens need of its problem."""

    made_at: float
    plan: Plan
    buy_per_kwh: Sequence[float]
    sell_per_kwh: Sequence[float]
    generation_kw: Sequence[float]
    load_kw: Sequence[float]
    batteries: Sequence[Battery]


@dataclass(frozen=True, slots=True)
class View:
    """The latest cycle."""

    time: float
    age_s: float
    """In real time."""
    readings: Readings
    """Without the chargers'."""
    bays: Mapping[str, ChargerView]
    setpoints_kw: Mapping[str, float]
    """Of generators and batteries."""
    curtailed: frozenset[str]
    import_limit_kw: float
    export_limit_kw: float
    load_kw: float
    peak_kw: float
    is_paused: bool
    limits: Sequence[OutsideLimit]
    alarms: Sequence[Alarm]
    cycle_counts: Sequence[int]
    """For each of `CYCLE_BUCKETS_S`, and one for all that is longer."""
    cycle_total_s: float
    ahead: PlanView | None
    market: Series


@dataclass(frozen=True, slots=True)
class Look:
    """Asks for a `View`."""


@dataclass(frozen=True, slots=True)
class Choose:
    charger_id: str
    request: DriverRequest
    session_id: str | None
    """Where given, the car that is meant."""


@dataclass(frozen=True, slots=True)
class AddLimit:
    limit: OutsideLimit


@dataclass(frozen=True, slots=True)
class EndLimit:
    id: int


@dataclass(frozen=True, slots=True)
class Give:
    """Market prices, or the forecast for a generator or the other load."""

    forecast_id: str | None
    series: Series


@dataclass(frozen=True, slots=True)
class ForgetPrices:
    pass


@dataclass(frozen=True, slots=True)
class Pause:
    is_paused: bool


Action = Choose | AddLimit | EndLimit | Give | ForgetPrices | Pause


@dataclass(frozen=True, slots=True)
class WebCommand:
    """An action, with what the record says of it."""

    action: Action
    role: Role
    address: str
    name: str
    subject: str | None
    detail: str


class RefusedError(Exception):
    """It carries an HTTP status, and the cause in words for the client."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(status, cause)
        self.status, self.cause = status, cause


async def send(writer: asyncio.StreamWriter, message: object) -> None:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    writer.write(len(data).to_bytes(4) + data)
    await writer.drain()


async def receive(reader: asyncio.StreamReader) -> Any:
    """Raises EOFError or OSError once the other side is gone."""
    size = int.from_bytes(await reader.readexactly(4))
    return pickle.loads(await reader.readexactly(size))
