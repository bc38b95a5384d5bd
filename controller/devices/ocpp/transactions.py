"""Decides on tags and takes in transactions. A station gets its answer only when this has returned."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from controller.clock import Clock
from controller.devices.ocpp.events import Authorize, TransactionEvent, Version
from controller.devices.ocpp.fields import Json

TagStatus = Literal["Accepted", "Blocked", "Expired", "Invalid", "ConcurrentTx"]
"""The statuses that every version of OCPP knows."""

_YEAR_2025 = 1_735_689_600
_LARGEST_FIRST_ID = 2**30
"""Stations keep a transaction's id in a signed 32-bit integer. This leaves half of that for counting on."""


class NotStoredError(Exception):
    """The database has not committed something, or cannot be read."""


@dataclass(frozen=True, slots=True)
class StationMessage:
    """An Authorize or a transaction message of one station."""

    station: str
    version: Version
    event: Authorize | TransactionEvent
    frame: str = field(repr=False)
    """Exactly as it came. It may hold a tag, so it must never be logged."""
    chargers: Mapping[int, str] = field(default_factory=dict)
    """The station's chargers, by connector."""
    connector: int | None = None
    """Where the event names none, the one on which the station was last seen to have its transaction."""
    register_kwh: float | None = None
    """That connector's latest meter reading."""
    clock_ahead_s: float = 0.0
    is_pause: bool = False
    """We have stopped this transaction, since the station cannot pause a car in another way."""


@dataclass(frozen=True, slots=True)
class Answer:
    """What the station is told. A transaction whose tag is not accepted is offered no power."""

    status: TagStatus = "Accepted"
    transaction_id: int | None = None
    """Required for a start in 1.6, and not used otherwise."""
    is_listed: bool = False
    """The tag is in the site's own list."""
    entry_id: int | None = None
    """The message's place in the journal. None for a duplicate."""
    details: Json = field(default_factory=dict, repr=False)
    """The back office's own words on the tag, as keys of the reply."""


@dataclass(frozen=True, slots=True)
class JournalEntry:
    """A transaction message that waits for the back office."""

    id: int
    version: Version
    frame: str = field(repr=False)
    is_kept: bool
    """False for plain samples, which no bill needs."""
    station_ref: str | None
    back_office_ref: int | None
    """The back office's id for its transaction, in 1.6."""


class Transactions(Protocol):
    """Messages of one station come one at a time and in order. Those of different stations overlap."""

    async def handle(self, message: StationMessage) -> Answer:
        """If this raises, the station gets an InternalError, and sends a transaction message again."""


class Journal(Protocol):
    """What the proxy to the back office keeps on disk. Each method may raise `NotStoredError`."""

    on_journalled: Callable[[str], None] | None
    """Messages are journalled once this is set. It is called with a station that has a new entry."""

    async def next_entry(self, station: str) -> JournalEntry | None: ...

    async def finish_entry(
        self, entry_id: int, *, is_delivered: bool, back_office_ref: int | None
    ) -> None: ...

    async def refused_count(self, since: float) -> int: ...

    async def station_ref(self, station: str, back_office_ref: int) -> str | None:
        """What the station calls the running transaction that the back office knows by this id."""

    async def profiles(self, station: str) -> str | None: ...

    async def set_profiles(self, station: str, text: str) -> None: ...


def id_from_clock(now: float) -> int:
    """Ids follow the clock, so that a start with no database does not begin with one that is in use."""
    return int(now - _YEAR_2025) if 0 < now - _YEAR_2025 < _LARGEST_FIRST_ID else 1


class AcceptAll:
    """Accepts every tag, numbers transactions, and stores nothing."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._last_id = 0

    async def handle(self, message: StationMessage) -> Answer:
        event = message.event
        if isinstance(event, TransactionEvent) and event.kind == "started" and message.version == "1.6":
            self._last_id = max(self._last_id + 1, id_from_clock(self._clock.now()))
            return Answer(transaction_id=self._last_id)
        return Answer()
