"""`wattyard backup`: copy the database to a file."""

import sqlite3
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import SiteFile, StateDir, state_dir_for
from controller.cli.stored import reading
from controller.inputs.errors import InputError


def backup(
    site_file: SiteFile,
    target: Annotated[Path, typer.Argument(metavar="FILE", help="The copy; it must not exist yet.")],
    state_dir: StateDir = None,
) -> None:
    """Copy the database, also while it is in use."""
    if target.exists():
        raise InputError(target, "exists already, and is left as it is")
    with reading(state_dir_for(site_file, state_dir)) as store:
        try:
            # Only the owner may read it: it shows when each driver came and went.
            target.touch(0o600, exist_ok=False)
        except OSError as error:
            raise InputError(target, f"cannot be written: {error.strerror}") from None
        try:
            store.db.execute("VACUUM INTO ?", (str(target.absolute()),))
        except sqlite3.Error as error:
            target.unlink(missing_ok=True)
            if not isinstance(error, sqlite3.OperationalError):
                raise
            raise InputError(target, f"cannot be written: {error}") from None
    print(f"Copied the database to {target}.")
