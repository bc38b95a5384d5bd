"""Arguments that several commands share."""

import os
import zlib
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Annotated

import typer

from controller.inputs.errors import InputError

SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
StateDir = Annotated[
    Path | None,
    typer.Option(
        "--state-dir",
        metavar="DIR",
        envvar="WATTYARD_STATE_DIR",
        help="Where the database and certificates are kept. By default each site file has its own, "
        "under ~/.local/state/wattyard.",
    ),
]
OfRehearsal = Annotated[
    bool, typer.Option("--rehearsal", help="Read the last dry run, or run against `wattyard simulate`.")
]


def state_dir_for(site_file: Path, given: Path | None) -> Path:
    """Return the state directory. The default depends on the site file's full path, so sites never mix."""
    if given is not None:
        return given
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return home / "wattyard" / f"{site_file.stem}-{zlib.crc32(bytes(site_file.resolve())):08x}"


def parse_time(text: str, zone: tzinfo, flag: str) -> float:
    """A date or time in ISO 8601; without an offset, in the site's zone."""
    try:
        moment = datetime.fromisoformat(text.strip())
        if not 1971 <= moment.year <= 2999:
            raise ValueError
    except ValueError:
        raise InputError(
            flag, f"{text!r} is no date or time; write it as 2026-06-09 or 2026-06-09T17:30"
        ) from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
