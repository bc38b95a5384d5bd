"""`wattyard run`: start the controller and its web server, and run until stopped."""

import asyncio
import contextlib
import gc
from pathlib import Path
from typing import Annotated, Literal

import structlog
import typer

from controller.cli.options import SiteFile, StateDir, state_dir_for
from controller.clock import SystemClock
from controller.control.rehearsing import DeviceWatch
from controller.control.service import Service
from controller.control.startup import service_for, stop_on_signals
from controller.devices.profiles.loading import load_profiles
from controller.site.loading import load_site
from controller.site.plausibility import plausibility_warnings
from controller.web.supervisor import serving

log = structlog.get_logger()


def run(
    site_file: SiteFile,
    state_dir: StateDir = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Read and plan, but write to no device and bill nothing.")
    ] = False,
) -> None:
    """Control the site until stopped."""
    asyncio.run(_run(site_file, state_dir_for(site_file, state_dir), dry_run))


async def _run(site_file: Path, state_dir: Path, dry_run: bool) -> None:
    stop = stop_on_signals()
    site = load_site(site_file)
    profiles = load_profiles(site, site_file)
    for warning in plausibility_warnings(site):
        log.warning("check the site file", file=str(site_file), detail=warning)
    while not stop.is_set():
        async with (
            service_for(site, profiles, SystemClock(), state_dir, dry_run=dry_run) as service,
            contextlib.AsyncExitStack() as exits,
        ):
            assert service.recorder is not None
            recorder, devices = service.recorder, DeviceWatch(service)
            mode: Literal["live", "dry-run"] = "dry-run" if dry_run else "live"
            await exits.enter_async_context(serving(service, recorder.records_dir, mode))
            # These objects live until exit. Scanning them in a full garbage collection would stall a cycle.
            gc.freeze()
            log.info(
                "running",
                site=site.name,
                state_dir=str(state_dir),
                dry_run=dry_run,
                rehearsal=recorder.rehearsal,
            )
            await _run_until(service, stop, devices.changed)
    log.info("stopped")


async def _run_until(service: Service, stop: asyncio.Event, changed: asyncio.Event) -> None:
    """Run until `stop` or `changed`. `changed` cancels the service, so systemd is not told of a stop."""
    running, waiting = asyncio.create_task(service.run(stop)), asyncio.create_task(changed.wait())
    await asyncio.wait([running, waiting], return_when=asyncio.FIRST_COMPLETED)
    waiting.cancel()
    if running.cancel():
        log.warning("starting again: simulated devices have replaced real ones, or the reverse")
    with contextlib.suppress(asyncio.CancelledError):
        await running
