"""`wattyard tags`: list and edit the tags that may charge at OCPP stations."""

import csv
import sqlite3
import sys
from collections.abc import Iterator
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import SiteFile, StateDir, parse_time, state_dir_for
from controller.clock import as_datetime
from controller.inputs.errors import InputError
from controller.site.loading import load_site
from controller.store import tags as stored
from controller.store.database import FILE_NAME
from controller.store.store import Database
from controller.store.tags import Tag
from controller.web.billing import csv_lines

_COLUMNS = ("id_tag", "name", "blocked", "expires")
_MOST_BYTES = 5_000_000
_BLOCKED = {"": False, "false": False, "no": False, "0": False, "true": True, "yes": True, "1": True}

Tags = list[str] | None


def tags(
    site_file: SiteFile,
    state_dir: StateDir = None,
    add: Annotated[Tags, typer.Option(metavar="TAG", help="Let this tag charge.")] = None,
    name: Annotated[str | None, typer.Option(help="With --add: whose it is.")] = None,
    expires: Annotated[
        str | None, typer.Option(metavar="TIME", help="With --add: when it stops working.")
    ] = None,
    block: Annotated[
        Tags, typer.Option(metavar="TAG", help="Refuse it, whatever a back office says.")
    ] = None,
    remove: Annotated[Tags, typer.Option(metavar="TAG", help="Take it out of the list.")] = None,
    file: Annotated[
        Path | None,
        typer.Option("--import", metavar="FILE", help="Add the rows of a CSV file like the output."),
    ] = None,
) -> None:
    """List and edit the tags that may charge at OCPP stations."""
    site, folder = load_site(site_file), state_dir_for(site_file, state_dir)
    if (name is not None or expires is not None) and not add:
        raise InputError("--name and --expires", "go with --add")
    expires_at = parse_time(expires, site.zone, "--expires") if expires else None
    new = list(_read(file, site.zone)) if file else []
    added = [_tag(each, name or "", "--add") for each in add or ()]
    blocked = [_tag(each, "", "--block") for each in block or ()]
    try:
        if is_adding := bool(new or added or blocked):
            # The list may be made before the first run, so that no station is ever open to all.
            folder.mkdir(mode=0o750, parents=True, exist_ok=True)
        with Database(folder, create=is_adding and not (folder / "safety.json").exists()) as store:
            known = stored.all_tags(store)
            if any(stored.tag_key(each) not in known for each in remove or ()):
                raise InputError("--remove", "that tag is not in the list")
            for tag in added:
                old = known.get(stored.tag_key(tag.id_tag), tag)
                new.append(replace(tag, name=old.name if name is None else tag.name, expires_at=expires_at))
            new += (replace(known.get(stored.tag_key(tag.id_tag), tag), is_blocked=True) for tag in blocked)
            stored.put_tags(store, new)
            for id_tag in remove or ():
                stored.remove_tag(store, id_tag)
            known = stored.all_tags(store)
    except stored.TooManyTagsError as error:
        raise InputError(file or "--add", str(error)) from None
    except (sqlite3.Error, OSError) as error:
        raise InputError(folder / FILE_NAME, f"cannot be used ({error})") from None
    rows = [
        (
            tag.id_tag,
            tag.name,
            "yes" if tag.is_blocked else "no",
            tag.expires_at and as_datetime(tag.expires_at, site.zone),
        )
        for tag in known.values()
    ]
    sys.stdout.buffer.write(csv_lines([_COLUMNS, *rows]).encode())
    if all(tag.is_blocked for tag in known.values()) and not site.ocpp.back_office:
        print("No tag is listed as allowed, so every tag that is not blocked may charge.", file=sys.stderr)


def _tag(id_tag: str, name: str, place: str | Path, line: str = "") -> Tag:
    try:
        tag = Tag(stored.checked_text(id_tag, stored.LONGEST_TAG))
    except ValueError as error:
        raise InputError(place, f"{line}a tag {error}") from None
    if not tag.id_tag:
        raise InputError(place, f"{line}the tag is empty")
    try:
        return replace(tag, name=stored.checked_text(name, stored.LONGEST_NAME))
    except ValueError as error:
        raise InputError(place, f"{line}a name {error}") from None


def _read(file: Path, zone: tzinfo) -> Iterator[Tag]:
    """With commas or semicolons. Only the column `id_tag` is required."""
    try:
        with file.open("rb") as opened:
            data = opened.read(_MOST_BYTES + 1)
        if len(data) > _MOST_BYTES:
            raise InputError(file, f"is larger than {_MOST_BYTES // 10**6} MB")
        lines = data.decode("utf-8-sig").splitlines() or [""]
        header, *rows = csv.reader(lines, delimiter=";" if ";" in lines[0] else ",")
    except OSError as error:
        raise InputError(file, f"cannot be read: {error.strerror}") from None
    except (UnicodeError, csv.Error):
        raise InputError(file, "is not a CSV file in UTF-8") from None
    header = [each.strip().lower() for each in header]
    if "id_tag" not in header or not set(header) <= set(_COLUMNS):
        raise InputError(file, "line 1: the columns must be id_tag, and any of name, blocked and expires")
    for number, cells in enumerate(rows, start=2):
        if not any(cells):
            continue
        if len(cells) > len(header):
            raise InputError(file, f"line {number}: has more cells than line 1")
        row = {key: cell.strip().removeprefix("'") for key, cell in zip(header, cells, strict=False)}
        if (is_blocked := _BLOCKED.get(row.get("blocked", "").lower())) is None:
            raise InputError(file, f"line {number}: blocked must be yes or no")
        place = f"{file}: line {number}"
        expires_at = parse_time(row["expires"], zone, place) if row.get("expires") else None
        tag = _tag(row.get("id_tag", ""), row.get("name", ""), file, f"line {number}: ")
        yield replace(tag, is_blocked=is_blocked, expires_at=expires_at)
