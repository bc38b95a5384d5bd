"""`wattyard problem`: export a stored planning problem as JSON."""

import json
import math
from datetime import datetime
from typing import Annotated

import typer

from controller.cli.options import OfRehearsal, SiteFile, StateDir, parse_time, state_dir_for
from controller.cli.stored import has_rehearsal, reading
from controller.inputs.errors import InputError
from controller.site.loading import load_site


def problem(
    site_file: SiteFile,
    state_dir: StateDir = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="Such as 2026-06-09T19:00.")] = None,
    rehearsal: OfRehearsal = False,
) -> None:
    """Export a past problem, for `wattyard plan`.

    It is the one that was in force at some time, or by default the latest.
    """
    site, folder = load_site(site_file), state_dir_for(site_file, state_dir)
    with reading(folder, rehearsal=rehearsal) as store:
        stored = store.plan_at(parse_time(at, site.zone, "--at") if at else math.inf)
    if stored is None:
        cause = f"--at: no problem is kept from {at} or before" if at else "holds no problem yet"
        hint = "; add --rehearsal for a rehearsal's" if has_rehearsal(folder) and not rehearsal else ""
        raise InputError(folder, cause + hint)
    document = json.loads(stored.problem_json)
    # `wattyard plan` prints times in the zone of the problem's start.
    document["start"] = datetime.fromisoformat(document["start"]).astimezone(site.zone).isoformat()
    print(json.dumps(document))
