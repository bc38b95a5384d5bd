"""Queries for bills and screens. Each is short, so that none keeps the database's log from being reused."""

import sqlite3
from collections.abc import Iterator

from controller.store.records import ChargingRecord
from controller.store.store import Database


def sessions_page(
    store: Database, start: float, end: float, size: int
) -> tuple[list[ChargingRecord], float | None]:
    """About `size` records that arrived from `start` on, and where the next page starts, if there is one.

    Cars that arrived in one cycle stay on one page, which can make it longer.
    """
    row = store.db.execute(
        """SELECT min(arrival) FROM sessions WHERE arrival < :end AND arrival >
           (SELECT arrival FROM sessions WHERE arrival >= :start ORDER BY arrival LIMIT 1 OFFSET :skip)""",
        {"start": start, "end": end, "skip": size - 1},
    ).fetchone()
    return store.sessions(start, end if row[0] is None else row[0]), row[0]


def all_sessions(store: Database, start: float, end: float) -> Iterator[ChargingRecord]:
    """The records that arrived in this range, read a page at a time."""
    following: float | None = start
    while following is not None:
        page, following = sessions_page(store, following, end, 1000)
        yield from page


def stays(db: sqlite3.Connection, start: float) -> list[sqlite3.Row]:
    """The energy and money of every car that has been here since `start`."""
    query = """SELECT charger_id, arrival, departure, delivered_kwh, returned_kwh, renewable_kwh, price,
                      compensation
               FROM sessions WHERE arrival >= :start - 31 * 86400 AND ifnull(departure, :start) >= :start"""
    return db.execute(query, {"start": start}).fetchall()


def means(db: sqlite3.Connection, start: float, end: float, step_s: int) -> list[tuple[str, int, float]]:
    """Each reading's name, the number of a step from `start`, and its mean in that step."""
    query = """SELECT name, CAST((start - :start) / :step AS INTEGER) AS step, avg(value) FROM readings
               WHERE start >= :start AND start < :end GROUP BY step, name"""
    return [tuple(row) for row in db.execute(query, {"start": start, "end": end, "step": step_s})]


def first_and_last(db: sqlite3.Connection, name: str, start: float) -> tuple[float, float] | None:
    """Return the first and last values of one reading since `start`."""
    query = "SELECT value FROM readings WHERE start >= ? AND name = ? ORDER BY start {} LIMIT 1"
    first, last = (db.execute(query.format(order), (start, name)).fetchone() for order in ("ASC", "DESC"))
    return (first[0], last[0]) if first and last else None
