"""Opening the database for a command that only reads it."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.inputs.errors import InputError
from controller.store.database import FILE_NAME, is_damage
from controller.store.rehearsal import FOLDER
from controller.store.store import Database


@contextmanager
def reading(state_dir: Path, *, rehearsal: bool = False) -> Iterator[Database]:
    """Open the database. Raises InputError if that fails, or on exit if any row was invalid."""
    folder = state_dir / FOLDER if rehearsal else state_dir
    if rehearsal and not (folder / FILE_NAME).exists():
        raise InputError(state_dir, "--rehearsal: there has been no dry run or simulated run here")
    try:
        with Database(folder) as store:
            yield store
    except sqlite3.Error as error:
        cause = "is damaged" if is_damage(error) else "cannot be read"
        raise InputError(folder / FILE_NAME, f"{cause} ({error})") from None
    if store.unreadable:
        raise InputError(
            folder / FILE_NAME,
            f"holds values that make no sense; rows that were repaired or left out: {store.unreadable}",
        )


def has_rehearsal(state_dir: Path) -> bool:
    return (state_dir / FOLDER / FILE_NAME).exists()
