"""Reading and writing the records."""

import json
import math
import sqlite3
import zlib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from controller.series.series import Series
from controller.store.batch import Batch
from controller.store.database import connect
from controller.store.records import (
    Alarm,
    Counter,
    Odometer,
    OutsideLimit,
    Quarter,
    Request,
    Session,
    StoredPlan,
)
from controller.store.thinning import thin


class Store:
    """One connection, for one thread at a time. Any number of processes may each have their own."""

    def __init__(self, state_dir: Path, *, create: bool = False) -> None:
        self.db = connect(state_dir, create=create)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.db.close()

    def save(self, batch: Batch) -> None:
        with self.db:
            self._put("sessions", batch.sessions.values(), as_json=("stated", "chosen"))
            self._put("odometers", batch.odometers.values(), as_json=("imported", "exported"))
            self._put("quarters", batch.quarters.values())
            self._put("alarms", batch.alarms.values())
            self._put("readings", batch.readings)
            self.db.executemany(
                "INSERT INTO plans (made_at, status, problem, plan) VALUES (?, ?, ?, ?)",
                [
                    (each.made_at, each.status, _packed(each.problem_json), _packed(each.plan_json))
                    for each in batch.plans
                ],
            )

    def thin(self, now: float) -> None:
        thin(self.db, now)

    def sessions(self, start: float = -math.inf, end: float = math.inf) -> list[Session]:
        """Those that arrived in this range, in order."""
        query = "SELECT * FROM sessions WHERE arrival >= ? AND arrival < ? ORDER BY arrival, id"
        return [_session(row) for row in self.db.execute(query, (start, end))]

    def open_sessions(self) -> list[Session]:
        query = "SELECT * FROM sessions WHERE departure IS NULL ORDER BY arrival"
        return [_session(row) for row in self.db.execute(query)]

    def odometers(self) -> list[Odometer]:
        return [
            Odometer(**dict(row) | {name: _counter(row[name]) for name in ("imported", "exported")})
            for row in self.db.execute("SELECT * FROM odometers")
        ]

    def quarters(self, start: float, end: float = math.inf) -> list[Quarter]:
        query = "SELECT * FROM quarters WHERE start >= ? AND start < ? ORDER BY start"
        return [Quarter(**row) for row in self.db.execute(query, (start, end))]

    def series(self, name: str, start: float, end: float = math.inf) -> Series:
        query = "SELECT * FROM readings WHERE start >= ? AND start < ? AND name = ? ORDER BY start"
        rows = self.db.execute(query, (start, end, name)).fetchall()
        starts = [row["start"] for row in rows]
        # After the clock was set back, a minute can lie inside a quarter-hour that is already thinned.
        ends = [
            min(row["start"] + row["seconds"], later)
            for row, later in zip(rows, [*starts[1:], math.inf], strict=False)
        ]
        return Series(starts, ends, [row["value"] for row in rows])

    def alarms(self, limit: int = 100) -> list[Alarm]:
        """The newest first."""
        query = "SELECT * FROM alarms ORDER BY start DESC LIMIT ?"
        return [Alarm(**row) for row in self.db.execute(query, (limit,))]

    def open_alarms(self) -> list[Alarm]:
        return [Alarm(**row) for row in self.db.execute('SELECT * FROM alarms WHERE "end" IS NULL')]

    def plan_at(self, time: float = math.inf) -> StoredPlan | None:
        """The last that was made by then."""
        query = "SELECT * FROM plans WHERE made_at <= ? ORDER BY made_at DESC, id DESC LIMIT 1"
        if (row := self.db.execute(query, (time,)).fetchone()) is None:
            return None
        plan_json = zlib.decompress(row["plan"]).decode() if row["plan"] else None
        return StoredPlan(row["made_at"], row["status"], zlib.decompress(row["problem"]).decode(), plan_json)

    def limits(self, now: float) -> list[OutsideLimit]:
        """Those that apply now or later."""
        query = 'SELECT * FROM outside_limits WHERE "end" > ? AND "end" > start ORDER BY start, id'
        return [OutsideLimit(**row) for row in self.db.execute(query, (now,))]

    def add_limit(self, limit: OutsideLimit) -> int:
        with self.db:
            self._put("outside_limits", [limit])
            return int(self.db.execute("SELECT last_insert_rowid()").fetchone()[0])

    def end_limit(self, limit_id: int, now: float) -> bool:
        """Its record stays. False where no such limit is still to run."""
        with self.db:
            query = 'UPDATE outside_limits SET "end" = max(start, ?) WHERE id = ? AND "end" > max(start, ?)'
            return self.db.execute(query, (now, limit_id, now)).rowcount > 0

    def _put(self, table: str, records: Iterable[Any], as_json: tuple[str, ...] = ()) -> None:
        """Insert or replace dataclasses whose fields are the table's columns."""
        if not (records := list(records)):
            return
        names = [each.name for each in fields(records[0])]
        columns = ", ".join(f'"{name}"' for name in names)
        self.db.executemany(
            f"INSERT OR REPLACE INTO {table} ({columns}) VALUES ({', '.join('?' * len(names))})",
            (
                [
                    json.dumps(getattr(record, name), default=_as_object)
                    if name in as_json
                    else getattr(record, name)
                    for name in names
                ]
                for record in records
            ),
        )


def _as_object(record: Any) -> dict[str, Any]:
    return {name: getattr(record, name) for name in record.__slots__}


def _packed(text: str | None) -> bytes | None:
    return None if text is None else zlib.compress(text.encode(), 3)


def _session(row: sqlite3.Row) -> Session:
    values = dict(row)
    values.update((name, Request(**json.loads(row[name]))) for name in ("stated", "chosen"))
    return Session(**values)


def _counter(text: str) -> Counter | None:
    values = json.loads(text)
    return None if values is None else Counter(**values)
