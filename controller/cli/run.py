"""`wattyard run`"""

import asyncio
import gc
from pathlib import Path
from typing import Annotated

import structlog
import typer

from controller.cli.options import SiteFile, StateDir, state_dir_for
from controller.clock import SystemClock
from controller.control.startup import service_for, stop_on_signals
from controller.devices.profiles import load_profiles
from controller.site.doubts import doubts
from controller.site.loading import load_site
from controller.web.portal import serving

log = structlog.get_logger()


def run(
    site_file: SiteFile,
    state_dir: StateDir = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Read and plan, but write to no device.")
    ] = False,
) -> None:
    """Control the site until stopped."""
    asyncio.run(_run(site_file, state_dir_for(site_file, state_dir), dry_run))


async def _run(site_file: Path, state_dir: Path, dry_run: bool) -> None:
    stop = stop_on_signals()
    site = load_site(site_file)
    profiles = load_profiles(site, site_file)
    for doubt in doubts(site):
        log.warning("check the site file", file=str(site_file), detail=doubt)
    async with (
        service_for(site, profiles, SystemClock(), state_dir, dry_run=dry_run) as service,
        serving(service, state_dir, "dry-run" if dry_run else "live"),
    ):
        # What exists now lasts, and a full collection over it would stall a cycle.
        gc.freeze()
        log.info("running", site=site.name, state_dir=str(state_dir), dry_run=dry_run)
        await service.run(stop)
    log.info("stopped")
