"""Answers stations' transaction messages once they are committed, and decides on their tags.

The messages of all stations wait in one queue, and are committed in groups on the database's thread. If that
fails, the station gets an error and sends its message again. The message also stays in the queue, so that it
is not lost if the station gives up.
"""

import asyncio
import copy
import sqlite3
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import TypeVar

import structlog

from controller.control.controller import Controller
from controller.control.recorder import Recorder
from controller.control.tag_check import TagCheck
from controller.devices.ocpp.events import Authorize
from controller.devices.ocpp.transactions import Answer, JournalEntry, NotStoredError, StationMessage
from controller.metering.ledger import Entered, Received, enter
from controller.store import journal
from controller.store.store import Database

T = TypeVar("T")

log = structlog.get_logger()

COMMIT_WAIT_S = 8.0
"""Stations commonly wait 10 to 30 s for an answer, and the station's other messages wait behind this one."""
RETRY_S = 1.0
_GROUP = 200
"""Messages in one commit. The cycle's own saving gets its turn between two groups."""
_MOST_WAITING_CHARACTERS = 32_000_000
"""Beyond this a message is left with its station. Plain samples may fill only half of it."""

_Waiting = tuple[Received, asyncio.Future[Entered | None]]


class TransactionLog:
    """The central system's `Transactions`, and the back office's `Journal`."""

    def __init__(self, controller: Controller, recorder: Recorder) -> None:
        self._controller, self._recorder = controller, recorder
        self._tags = TagCheck(recorder, controller.clock)
        self._queue: deque[_Waiting] = deque()
        self._characters = 0
        self._committing: asyncio.Task[None] | None = None
        self._complete: dict[tuple[str, int | None], str] = {}
        """By station and connector, the running transaction of which samples can tell nothing more."""
        self._failure: str | None = None
        self.on_journalled: Callable[[str], None] | None = None
        """Set where there is a back office. It is called with a station that has news in the journal."""

    async def handle(self, message: StationMessage) -> Answer:
        event = message.event
        if isinstance(event, Authorize):
            return await self._tags.check(event.tag)
        controller, charger_id = self._controller, message.chargers.get(message.connector or 0)
        waiting = copy.copy(controller.sessions.waiting_at(charger_id)) if charger_id else None
        now, tariff = controller.clock.now(), controller.site.tariff
        received = Received(message, event, now, tariff, waiting, self.on_journalled is not None)
        if not received.is_kept:
            # Samples steer the cars. They are answered at once, so that a slow disk delays none.
            is_news = self._complete.get((message.station, message.connector), "") != event.transaction_id
            if (is_news or received.is_for_back_office) and self._characters < _MOST_WAITING_CHARACTERS / 2:
                self._enqueue(received)
            return Answer()
        if self._characters >= _MOST_WAITING_CHARACTERS:
            raise NotStoredError
        committed = self._enqueue(received)
        await asyncio.wait([committed], timeout=COMMIT_WAIT_S)
        if not committed.done():
            self._failure = self._failure or "it is too slow"
        if not committed.done() or (entered := committed.result()) is None:
            raise NotStoredError
        verdict = Answer() if event.tag is None else await self._tags.check(event.tag)
        return Answer(verdict.status, entered.transaction.id, verdict.is_listed, entered.entry_id)

    def troubles(self) -> dict[tuple[str, str], str]:
        if self._failure is None:
            return {}
        detail = f"cannot save OCPP transactions ({self._failure}); they wait in memory and in the stations"
        return {("store", "transactions"): detail}

    async def close(self) -> None:
        """Give what waits a last chance. Whatever was not answered is still with its station."""
        if self._committing:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._committing, 2 * RETRY_S)

    async def next_entry(self, station: str) -> JournalEntry | None:
        return await self._call(lambda store: journal.next_entry(store, station))

    async def finish_entry(self, entry_id: int, *, is_delivered: bool, back_office_ref: int | None) -> None:
        finish = partial(journal.finish_entry, is_delivered=is_delivered, back_office_ref=back_office_ref)
        await self._call(lambda store: finish(store, entry_id))

    async def refused_count(self, since: float) -> int:
        return await self._call(lambda store: journal.refused_count(store, since))

    async def station_ref(self, station: str, back_office_ref: int) -> str | None:
        return await self._call(lambda store: journal.station_ref(store, station, back_office_ref))

    async def profiles(self, station: str) -> str | None:
        return await self._call(lambda store: journal.profiles(store, station))

    async def set_profiles(self, station: str, text: str) -> None:
        await self._call(lambda store: journal.set_profiles(store, station, text))

    async def _call(self, job: Callable[[Database], T]) -> T:
        """On the database that holds this run's records."""
        if self._recorder.lacks_past:
            raise NotStoredError("the database has not answered since the start")
        if self._recorder.is_refused():
            raise NotStoredError("simulated devices have replaced the real ones")
        try:
            return await self._recorder.call_with_records(lambda _, records: job(records))
        except sqlite3.Error as error:
            raise NotStoredError(str(error)) from None

    def _enqueue(self, received: Received) -> asyncio.Future[Entered | None]:
        committed: asyncio.Future[Entered | None] = asyncio.get_running_loop().create_future()
        self._queue.append((received, committed))
        self._characters += len(received.message.frame)
        if self._committing is None or self._committing.done():
            self._committing = asyncio.create_task(self._commit_all())
        return committed

    async def _commit_all(self) -> None:
        while group := [received for received, _ in islice(self._queue, _GROUP)]:
            try:
                results = await self._call(partial(_commit, group=group))
            except NotStoredError as error:
                self._failure = str(error)
                await asyncio.sleep(RETRY_S)
                continue
            self._failure = None
            for entered in results:
                received, committed = self._queue.popleft()
                self._characters -= len(received.message.frame)
                committed.set_result(entered)
                if entered:
                    self._take(received.message, entered)

    def _take(self, message: StationMessage, entered: Entered) -> None:
        transaction = entered.transaction
        if entered.record:
            self._controller.sessions.take_transactions(entered.record, entered.of_record)
            if transaction.state == "running" and transaction.start_doubt is None:
                self._complete[message.station, message.connector] = transaction.station_ref
        if entered.entry_id is not None and self.on_journalled:
            self.on_journalled(message.station)


def _commit(store: Database, group: list[Received]) -> list[Entered | None]:
    """None for a message that meets a fault of ours. It must not hold up those of other stations."""
    results: list[Entered | None] = []
    with store.db:
        store.db.execute("BEGIN IMMEDIATE")
        for received in group:
            store.db.execute("SAVEPOINT message")
            try:
                results.append(enter(store, received))
            except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
                # Only the type is logged, since the text of an error may quote a tag.
                log.error(
                    "a transaction failed", station=received.message.station, error=type(error).__name__
                )
                store.db.execute("ROLLBACK TO message")
                results.append(None)
            store.db.execute("RELEASE message")
    return results
