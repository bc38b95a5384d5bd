"""`wattyard problem`"""

import json
import math
from datetime import datetime
from typing import Annotated

import typer

from controller.cli.options import SiteFile, StateDir, parse_time, state_dir_for
from controller.inputs.errors import InputError
from controller.site.loading import load_site
from controller.store.store import Store


def problem(
    site_file: SiteFile,
    state_dir: StateDir = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="Such as 2026-06-09T19:00.")] = None,
) -> None:
    """Export a past problem, for `wattyard plan`.

    It is the one that was in force at some time, or by default the latest.
    """
    site, folder = load_site(site_file), state_dir_for(site_file, state_dir)
    with Store(folder) as store:
        stored = store.plan_at(parse_time(at, site.zone, "--at") if at else math.inf)
    if stored is None:
        raise InputError(
            folder, f"--at: no problem is kept from {at} or before" if at else "holds no problem yet"
        )
    document = json.loads(stored.problem_json)
    # A schedule is printed in the zone of its start.
    document["start"] = datetime.fromisoformat(document["start"]).astimezone(site.zone).isoformat()
    print(json.dumps(document))
