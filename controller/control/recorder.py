"""Saving in the background, so that a slow or full disk never holds up control."""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from controller.store.batch import Batch
from controller.store.records import OutsideLimit
from controller.store.store import Store

T = TypeVar("T")

_THIN_EVERY_S = 3600.0


class Recorder:
    """Owns the controller's connection to the store, on a thread of its own."""

    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        self.trouble: str | None = None
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="store")
        self._store: Store | None = None
        self._waiting = Batch()
        self._thinned_at = 0.0

    async def call(self, job: Callable[[Store], T]) -> T:
        """Run `job` on the store's thread. Raises `sqlite3.Error`."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._run, job)

    async def save(self, batch: Batch, now: float) -> list[OutsideLimit] | None:
        """Save this and whatever failed before. Gives the outside limits, which other processes set too."""
        try:
            return await self.call(lambda store: self._save(store, batch, now))
        except sqlite3.Error as error:
            if self._store is None:
                self._waiting.take_in(batch)
            self.trouble = f"cannot open the database: {error}"
            return None

    async def close(self) -> None:
        if self._store is not None:
            await self.call(lambda store: store.db.close())
        self._thread.shutdown()

    def _run(self, job: Callable[[Store], T]) -> T:
        self._store = self._store or Store(self.state_dir, create=True)
        return job(self._store)

    def _save(self, store: Store, batch: Batch, now: float) -> list[OutsideLimit]:
        self._waiting.take_in(batch)
        try:
            store.save(self._waiting)
            self._waiting, self.trouble = Batch(), None
            if abs(now - self._thinned_at) >= _THIN_EVERY_S:
                self._thinned_at = now
                store.thin(now)
        except sqlite3.Error as error:
            self.trouble = f"cannot save ({error}); charging records wait in memory"
        return store.limits(now)
