"""Arguments that several commands share."""

from datetime import datetime, tzinfo
from pathlib import Path
from typing import Annotated

import typer

from controller.inputs.errors import InputError

SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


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
