"""`wattyard schema`: print the JSON Schema of site files or of profiles."""

from enum import StrEnum
from typing import Annotated

import typer

from controller.devices.commissioning.schemas import as_text, profile_schema, site_schema


class FileKind(StrEnum):
    """The files that users write."""

    SITE = "site"
    PROFILE = "profile"


def schema(
    kind: Annotated[FileKind, typer.Argument(metavar="[site|profile]", help="Which file.")] = FileKind.SITE,
) -> None:
    """Print a JSON Schema, with which editors complete and check a file."""
    print(as_text(site_schema() if kind is FileKind.SITE else profile_schema()), end="")
