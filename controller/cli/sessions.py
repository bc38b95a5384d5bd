"""`wattyard sessions`"""

import math
import sys
from typing import Annotated

import typer

from controller.cli.options import SiteFile, StateDir, parse_time, state_dir_for
from controller.inputs.errors import InputError
from controller.site.loading import load_site
from controller.store.reports import sessions_page
from controller.store.store import Store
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
) -> None:
    """Print the charging records as CSV, for billing."""
    site = load_site(site_file)
    start = -math.inf if first is None else parse_time(first, site.zone, "--from")
    end = math.inf if last is None else parse_time(last, site.zone, "--to")
    if end <= start:
        raise InputError("--to", "must be after --from, as its own day is left out")

    parked = 0
    following: float | None = start
    with Store(state_dir_for(site_file, state_dir)) as store:
        sys.stdout.buffer.write(csv_header().encode())
        while following is not None:
            page, following = sessions_page(store, following, end, 1000)
            parked += sum(each.departure is None for each in page)
            sys.stdout.buffer.write(csv_rows(page, site).encode())
    if parked:
        print(
            f"Cars still plugged in: {parked}. Their rows have no departure, and will change.",
            file=sys.stderr,
        )
