"""The calls that a station has to make, in the order in which OCPP lets them go."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from simulators.servers.ocpp.payloads import Json

QUEUE_LENGTH = 5000
"""Transaction messages. Beyond this the oldest periodic sample is dropped, but never a start or a stop."""


@dataclass(eq=False, slots=True)
class Call:
    """One request to the central system."""

    action: str
    payload: Json | Callable[[], Json]
    """A function where a field is known only at the time of sending, as a 1.6 transaction id is."""
    on_answer: Callable[[Json], None] = lambda answer: None
    is_of_transaction: bool = False
    """It is kept while the station is off line, and over a reboot."""
    is_sample: bool = False
    is_triggered: bool = False
    """The central system asked for it, so it may go while the boot is still pending."""
    number: int = 0
    failures: int = 0
    is_repeat: bool = False
    """It has been answered once already."""
    not_before: float = 0.0

    def body(self) -> Json:
        return self.payload() if callable(self.payload) else self.payload


class Outbox:
    """Transaction messages wait in order until they are answered. Others are lost with the connection."""

    def __init__(self) -> None:
        self.transactions: deque[Call] = deque()
        self._others: deque[Call] = deque()
        self._numbers = itertools.count(1)
        self._backlog_until = 0
        self._is_triggered = False

    @contextmanager
    def triggered(self) -> Iterator[None]:
        """Mark the calls that are added meanwhile as asked for by the central system."""
        self._is_triggered = True
        try:
            yield
        finally:
            self._is_triggered = False

    def add(self, call: Call) -> None:
        call.number, call.is_triggered = next(self._numbers), self._is_triggered
        (self.transactions if call.is_of_transaction else self._others).append(call)
        if len(self.transactions) > QUEUE_LENGTH:
            # The first may be on its way.
            samples = (each for each in itertools.islice(self.transactions, 1, None) if each.is_sample)
            if oldest := next(samples, None):
                self.transactions.remove(oldest)

    def new_id(self) -> str:
        """A message id. They start again with each run of the simulator, as a real station's often do."""
        return str(next(self._numbers))

    def has(self, action: str) -> bool:
        return any(each.action == action for each in self._others)

    def next_call(self, now: float, *, is_accepted: bool) -> Call | None:
        """The oldest call that may go now. New messages overtake those that were queued off line."""
        if not is_accepted:
            allowed = (
                each for each in self._others if each.action == "BootNotification" or each.is_triggered
            )
            return next(allowed, None)
        queued = self.transactions[0] if self.transactions else None
        if queued and queued.not_before > now:
            queued = None
        if self._others and not (queued and self._backlog_until < queued.number < self._others[0].number):
            return self._others[0]
        return queued

    def remove(self, call: Call) -> None:
        (self.transactions if call.is_of_transaction else self._others).remove(call)

    def connected(self) -> None:
        self._backlog_until = next(self._numbers)

    def disconnected(self) -> None:
        self._others.clear()
