"""The site's own list of the tags that may charge. A tag's case does not matter."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from controller.store.store import Database

MOST_TAGS = 10_000
"""The whole list is held in memory, so that tags can be checked while the database does not answer."""
LONGEST_TAG = 255
"""Characters, as in OCPP 2.1. OCPP 1.6 allows 20."""
LONGEST_NAME = 100


class TooManyTagsError(Exception):
    """The list would have more than `MOST_TAGS`."""


@dataclass(frozen=True, slots=True)
class Tag:
    """An RFID card, or another token that a driver shows to a station."""

    id_tag: str = field(repr=False)
    name: str = field(default="", repr=False)
    """Whose it is, for the bill."""
    is_blocked: bool = False
    expires_at: float | None = None


def tag_key(id_tag: str) -> str:
    """Equal for two spellings of one tag."""
    return id_tag.strip().upper()


def checked_text(text: str, longest: int) -> str:
    """A tag or a name, without the space around it. The ValueError does not quote it."""
    if len(text := text.strip()) > longest or not text.isprintable():
        raise ValueError(f"must be one line of at most {longest} characters")
    return text


def all_tags(store: Database) -> dict[str, Tag]:
    """By `tag_key`."""
    rows = store.rows("tags", "SELECT * FROM tags WHERE state != 'removed' ORDER BY id_tag")
    return {
        tag_key(row["id_tag"]): Tag(row["id_tag"], row["name"], row["state"] != "allowed", row["expires_at"])
        for row in rows
    }


def revision(store: Database) -> int:
    """It rises with each change to the list."""
    query = "SELECT ifnull(max(revision), 0) FROM tags WHERE typeof(revision) = 'integer'"
    return int(store.db.execute(query).fetchone()[0])


def put_tags(store: Database, tags: Iterable[Tag]) -> None:
    """Add or replace all of them, or none. Raises `TooManyTagsError`."""
    with store.db:
        number = revision(store) + 1
        store.db.executemany(
            "REPLACE INTO tags VALUES (?, ?, ?, ?, ?)",
            (
                (
                    tag_key(tag.id_tag),
                    tag.name,
                    "blocked" if tag.is_blocked else "allowed",
                    tag.expires_at,
                    number,
                )
                for tag in tags
            ),
        )
        if store.db.execute("SELECT count(*) FROM tags WHERE state != 'removed'").fetchone()[0] > MOST_TAGS:
            raise TooManyTagsError(f"the list can hold at most {MOST_TAGS:,} tags")


def remove_tag(store: Database, id_tag: str) -> bool:
    """False if it is not in the list."""
    query = """UPDATE tags SET state = 'removed', name = '', revision = ?
               WHERE id_tag = ? AND state != 'removed'"""
    with store.db:
        return store.db.execute(query, (revision(store) + 1, tag_key(id_tag))).rowcount > 0
