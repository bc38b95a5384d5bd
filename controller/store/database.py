"""Open the SQLite database and migrate it to the current format."""

import sqlite3
from importlib.resources import files
from pathlib import Path

from controller.inputs.errors import InputError

FILE_NAME = "wattyard.db"


def migrations() -> list[str]:
    """Return the migration scripts. `user_version` counts those applied. A released one never changes."""
    folder = files("controller.store").joinpath("migrations")
    scripts = sorted((each for each in folder.iterdir() if each.name.endswith(".sql")), key=lambda x: x.name)
    return [each.read_text(encoding="utf-8") for each in scripts]


def is_damage(error: BaseException) -> bool:
    """Whether the file's contents are at fault, and not the disk, a lock or our own statement."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or isinstance(error, sqlite3.DataError)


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
            cause = f"is damaged ({error}); `wattyard run` will set it aside and save what it can"
            raise InputError(path, cause) from None
        raise
    connection.row_factory = sqlite3.Row
    connection.text_factory = lambda data: data.decode(errors="replace")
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
