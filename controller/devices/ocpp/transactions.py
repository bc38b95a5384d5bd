"""Decides on tags and takes in transactions. A station gets its answer only when this has returned."""

from dataclasses import dataclass, field
from typing import Literal, Protocol

from controller.clock import Clock
from controller.devices.ocpp.events import Authorize, TransactionEvent, Version

TagStatus = Literal["Accepted", "Blocked", "Expired", "Invalid", "ConcurrentTx"]
"""The statuses that every version of OCPP knows."""

_YEAR_2025 = 1_735_689_600
_LARGEST_ID = 2**31 - 1
"""Stations keep a transaction's id in a signed 32-bit integer."""


@dataclass(frozen=True, slots=True)
class StationMessage:
    """An Authorize or a transaction message of one station."""

    station: str
    version: Version
    event: Authorize | TransactionEvent
    frame: str = field(repr=False)
    """Exactly as it came. It may hold a tag, so it must never be logged."""


@dataclass(frozen=True, slots=True)
class Answer:
    """What the station is told. A transaction whose tag is not accepted is offered no power."""

    status: TagStatus = "Accepted"
    transaction_id: int | None = None
    """Required for a start in 1.6, and not used otherwise."""


class Transactions(Protocol):
    """Messages of one station come one at a time and in order. Those of different stations overlap."""

    async def handle(self, message: StationMessage) -> Answer:
        """If this raises, the station gets an InternalError, and sends a transaction message again."""


class AcceptAll:
    """Accepts every tag, numbers transactions, and stores nothing."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._last_id = 0

    async def handle(self, message: StationMessage) -> Answer:
        event = message.event
        if isinstance(event, TransactionEvent) and event.kind == "started" and message.version == "1.6":
            # Ids follow the clock, so that a restart does not begin again with one that is in use.
            self._last_id = max(self._last_id + 1, int(self._clock.now() - _YEAR_2025) % _LARGEST_ID)
            return Answer(transaction_id=self._last_id)
        return Answer()
