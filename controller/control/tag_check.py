"""Checks a tag against the site's own list, also while the database does not answer."""

import asyncio
import sqlite3
from contextlib import suppress

from controller.clock import Clock
from controller.control.recorder import Recorder
from controller.devices.ocpp.transactions import Answer
from controller.store import tags
from controller.store.store import Database

_READ_WAIT_S = 1.0
"""A driver is waiting. After this, the list is used as it was last read."""


class TagCheck:
    """Holds a copy of the list. Other processes edit it, so each check looks for a change."""

    def __init__(self, recorder: Recorder, clock: Clock) -> None:
        self._recorder, self._clock = recorder, clock
        self._tags: dict[str, tags.Tag] = {}
        self._revision = 0
        self._reading = asyncio.create_task(self._read())

    async def check(self, id_tag: str) -> Answer:
        if self._reading.done():
            self._reading = asyncio.create_task(self._read())
        await asyncio.wait([self._reading], timeout=_READ_WAIT_S)
        if (tag := self._tags.get(tags.tag_key(id_tag))) is None:
            # To block one lost card must not lock out all other drivers.
            is_open = all(each.is_blocked for each in self._tags.values())
            return Answer("Accepted" if is_open else "Invalid")
        if tag.is_blocked:
            return Answer("Blocked", is_listed=True)
        is_expired = tag.expires_at is not None and tag.expires_at <= self._clock.now()
        return Answer("Expired" if is_expired else "Accepted", is_listed=True)

    async def _read(self) -> None:
        def read(store: Database) -> tuple[int, dict[str, tags.Tag]]:
            revision = tags.revision(store)
            return revision, self._tags if revision == self._revision else tags.all_tags(store)

        with suppress(sqlite3.Error):
            self._revision, self._tags = await self._recorder.call(read)
