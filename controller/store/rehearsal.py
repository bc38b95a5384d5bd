"""The separate database that takes the records of a dry run, or of a run against simulated devices."""

import shutil
from pathlib import Path
from typing import Literal

from controller.store import tags
from controller.store.recovery import open_checked
from controller.store.store import Database

Rehearsal = Literal["dry-run", "simulated"]

FOLDER = "rehearsal-records"
"""In the state directory."""
_HISTORY_S = 62 * 86_400
"""History copied into a new rehearsal: two months, for the forecasts and the dashboard."""


def site_dir(folder: Path) -> Path:
    """The site's state directory, given either that or its rehearsal's folder."""
    return folder.parent if folder.name == FOLDER else folder


def open_rehearsal(real: Database, kind: Rehearsal) -> Database:
    """Go on with the last rehearsal, unless it was of another kind or the site has really run since.

    A new one starts with the site's recent history, and a dry run also with the cars that are there.
    """
    folder = real.state_dir / FOLDER
    newest = tuple(real.db.execute("SELECT max(start), known_s FROM quarters").fetchone())
    basis = f"{kind} {newest}".encode()
    if (folder / "basis").exists() and (folder / "basis").read_bytes() == basis:
        return open_checked(folder)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(mode=0o750)
    store = Database(folder, create=True)
    try:
        since = (newest[0] or 0) - _HISTORY_S if isinstance(newest[0], float) else 0
        for table in ("quarters", "readings"):
            _copy(real, store, table, f"start >= {since}")
        if kind == "dry-run":
            _copy(real, store, "sessions", "departure IS NULL")
            of_cars = "record_id IN (SELECT id FROM sessions WHERE departure IS NULL)"
            _copy(real, store, "transactions", of_cars)
            _copy(real, store, "odometers", "true")
        (folder / "basis").write_bytes(basis)
    except BaseException:
        store.db.close()
        raise
    return store


def copy_changes(real: Database, rehearsal: Database) -> None:
    """Copy new audit log entries and tags, since the dashboard reads only the rehearsal's database."""
    (last,) = rehearsal.db.execute("SELECT ifnull(max(id), 0) FROM changes").fetchone()
    _copy(real, rehearsal, "changes", f"id > {last}")
    _copy(real, rehearsal, "tags", f"revision > {tags.revision(rehearsal)}")


def _copy(source: Database, target: Database, table: str, condition: str) -> None:
    rows = source.db.execute(f"SELECT * FROM {table} WHERE {condition}")
    with target.db:
        marks = ", ".join("?" * len(rows.description))
        target.db.executemany(f"REPLACE INTO {table} VALUES ({marks})", map(tuple, rows))
