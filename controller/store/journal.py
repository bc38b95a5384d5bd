"""Stations' transaction messages as they came: the journal for the back office, and signed meter values."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum

from controller.devices.ocpp.transactions import JournalEntry
from controller.store.store import Database

_UNDELIVERED = "delivery IN (1, 2)"
"""The condition of the index, which a query must repeat to use it."""


class Delivery(IntEnum):
    """How far a message has come on its way to the back office."""

    NOT_WANTED = 0
    WAITING = 1
    REFUSED = 2
    DELIVERED = 3


@dataclass(frozen=True, slots=True)
class StoredMessage:
    """A row of `station_messages`."""

    time: float
    station: str
    version: str
    transaction_id: int
    digest: bytes
    is_kept: bool
    delivery: Delivery
    frame: str = field(repr=False)


def next_entry(store: Database, station: str) -> JournalEntry | None:
    """The oldest message of this station that waits for the back office."""
    query = (
        f"SELECT * FROM station_messages WHERE station = ? AND {_UNDELIVERED} AND delivery = 1 ORDER BY id"
    )
    if (row := next(store.rows("station_messages", query, station), None)) is None:
        return None
    found = store.transactions("id = ?", row["transaction_id"])
    refs = (found[0].station_ref, found[0].back_office_ref) if found else (None, None)
    return JournalEntry(row["id"], row["version"], row["frame"], bool(row["is_kept"]), *refs)


def finish_entry(store: Database, entry_id: int, *, is_delivered: bool, back_office_ref: int | None) -> None:
    with store.db:
        if back_office_ref is not None:
            store.db.execute(
                """UPDATE transactions SET back_office_ref = ?
                   WHERE id = (SELECT transaction_id FROM station_messages WHERE id = ?)""",
                (back_office_ref, entry_id),
            )
        delivery = Delivery.DELIVERED if is_delivered else Delivery.REFUSED
        store.db.execute("UPDATE station_messages SET delivery = ? WHERE id = ?", (delivery, entry_id))
        store.db.execute("DELETE FROM station_messages WHERE id = ? AND NOT is_kept", (entry_id,))


def refused_count(store: Database, since: float) -> int:
    query = f"SELECT count(*) FROM station_messages WHERE {_UNDELIVERED} AND delivery = 2 AND time >= ?"
    return int(store.db.execute(query, (since,)).fetchone()[0])


def station_ref(store: Database, station: str, back_office_ref: int) -> str | None:
    """What the station calls the running transaction that the back office knows by this id."""
    found = store.transactions(
        "station = ? AND back_office_ref = ? AND state = 'running'", station, back_office_ref
    )
    return found[-1].station_ref if found else None


def frames_of(store: Database, record_id: str) -> Iterator[str]:
    """The messages of one charging record, in the order in which they came."""
    query = """SELECT * FROM station_messages
               WHERE transaction_id IN (SELECT id FROM transactions WHERE record_id = ?) ORDER BY id"""
    return (row["frame"] for row in store.rows("station_messages", query, record_id))


def profiles(store: Database, station: str) -> str | None:
    rows = store.rows("back_office_profiles", "SELECT * FROM back_office_profiles WHERE station = ?", station)
    return next((row["profiles"] for row in rows), None)


def set_profiles(store: Database, station: str, text: str) -> None:
    with store.db:
        store.db.execute(
            """INSERT INTO back_office_profiles VALUES (?, ?, 1)
               ON CONFLICT DO UPDATE SET profiles = excluded.profiles, revision = revision + 1""",
            (station, text),
        )
