"""`wattyard sessions`: export charging records as CSV."""

import math
import sys
from typing import Annotated

import typer

from controller.cli.options import OfRehearsal, SiteFile, StateDir, parse_time, state_dir_for
from controller.cli.stored import has_rehearsal, reading
from controller.inputs.errors import InputError
from controller.site.loading import load_site
from controller.store.reports import sessions_page
from controller.web.billing import csv_header, csv_rows


def sessions(
    site_file: SiteFile,
    state_dir: StateDir = None,
    first: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="Cars that arrived on this day or later.")
    ] = None,
    last: Annotated[
        str | None, typer.Option("--to", metavar="DATE", help="Cars that arrived before this day.")
    ] = None,
    rehearsal: OfRehearsal = False,
) -> None:
    """Print the charging records as CSV, for billing."""
    site = load_site(site_file)
    start = -math.inf if first is None else parse_time(first, site.zone, "--from")
    end = math.inf if last is None else parse_time(last, site.zone, "--to")
    if end <= start:
        raise InputError("--to", "must be after --from, as its own day is left out")

    folder, rows, parked = state_dir_for(site_file, state_dir), 0, 0
    following: float | None = start
    with reading(folder, rehearsal=rehearsal) as store:
        sys.stdout.buffer.write(csv_header().encode())
        while following is not None:
            page, following = sessions_page(store, following, end, 1000)
            rows += len(page)
            parked += sum(each.departure is None for each in page)
            sys.stdout.buffer.write(csv_rows(page, site).encode())
    if rehearsal:
        print("These records are from a rehearsal. Do not bill them.", file=sys.stderr)
    elif not rows and has_rehearsal(folder):
        print("A rehearsal's records are kept apart; add --rehearsal to see them.", file=sys.stderr)
    if parked:
        print(
            f"Cars still plugged in: {parked}. Their rows have no departure, and will change.",
            file=sys.stderr,
        )
