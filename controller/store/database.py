"""Opening the database, and bringing it up to this version."""

import sqlite3
from importlib.resources import files
from pathlib import Path

from controller.inputs.errors import InputError

FILE_NAME = "wattyard.db"


def migrations() -> list[str]:
    """The database's version is the number of these that it has had. A released one never changes."""
    folder = files("controller.store").joinpath("migrations")
    scripts = sorted((each for each in folder.iterdir() if each.name.endswith(".sql")), key=lambda x: x.name)
    return [each.read_text(encoding="utf-8") for each in scripts]


def connect(state_dir: Path, *, create: bool) -> sqlite3.Connection:
    """Raises `sqlite3.OperationalError` where the disk is at fault, and InputError where the file is."""
    path = state_dir / FILE_NAME
    if not create and not path.is_file():
        raise InputError(path, "does not exist: has the controller run with this --state-dir?")
    connection = sqlite3.connect(path, timeout=5, check_same_thread=False)
    try:
        _migrate(connection, path)
    except BaseException as error:
        connection.close()
        if isinstance(error, sqlite3.DatabaseError) and not isinstance(error, sqlite3.OperationalError):
            raise InputError(path, f"is damaged ({error}); restore a backup, or move it away") from None
        raise
    connection.row_factory = sqlite3.Row
    return connection


def _migrate(connection: sqlite3.Connection, path: Path) -> None:
    scripts = migrations()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > len(scripts):
        raise InputError(
            path, f"has format {version}, and this Wattyard knows up to {len(scripts)}; upgrade it"
        )
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA journal_size_limit = 16000000")
    for number, script in enumerate(scripts[version:], start=version + 1):
        connection.executescript(f"BEGIN IMMEDIATE; {script}; PRAGMA user_version = {number}; COMMIT;")
