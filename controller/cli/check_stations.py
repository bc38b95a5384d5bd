"""The part of `wattyard check --devices` that waits for OCPP stations, and offers to let a lease lapse."""

import asyncio
import sys
from collections.abc import Callable
from pathlib import Path

import typer

from controller.cli.terminal import say
from controller.clock import SystemClock
from controller.devices.commissioning import stations
from controller.devices.commissioning.read_once import DeviceReport, survey
from controller.devices.device import Profiles, devices_of
from controller.devices.instance_lock import instance_lock
from controller.devices.ocpp.client import ConnectorClient
from controller.site.model import GRID, Site


async def check_with_stations(
    site: Site,
    profiles: Profiles,
    state_dir: Path,
    show: Callable[[list[DeviceReport]], bool],
    wait_s: float,
    lapse_id: str | None,
    *,
    offers_lapse: bool,
) -> bool:
    """`show` prints the reports, and says whether all is in order. So does this."""
    devices, clock = [each for each in devices_of(site, profiles) if each.profile.ocpp], SystemClock()
    async with stations.listening(site, devices, clock, state_dir) as link:
        url = f"{'wss' if site.ocpp.has_tls else 'ws'}://{site.ocpp.listen}"
        say(f"Waiting up to {wait_s:g} s for each station to dial {url}/<station id>")
        await link.gather(wait_s)
        of_stations = list(stations.reports(link))
        reports = await survey(site, profiles, state_dir, of_stations)
        is_in_order = show(reports)
        if link.listen_failure:
            say("If the service is running, stop it first: stations can be connected to only one of the two.")
        for id_, (address, _) in sorted(link.unknown.items()):
            say(f'Unknown station "{id_}" dialled from {address}. To admit it, add "{id_}/1" to `stations`.')

        if not offers_lapse:
            return is_in_order
        with_cars = [each for each in link.clients if each.reading and each.connector.is_in_use]
        if lapse_id is None and with_cars:
            lapse_id = await _offer(with_cars[0])
        elif lapse_id is None and any(each.reading for each in link.clients):
            say("To prove that a limit lapses, start a car charging, and add --lapse with its charger's id.")
        if lapse_id is None:
            return is_in_order
        client = next(each for each in link.clients if each.device.id == lapse_id)
        if objection := _objection(site, client, reports):
            say(f"{lapse_id}: FAILED: {objection}")
            return False
        with instance_lock(site):
            say(f"{lapse_id}: setting a limit of {stations.trial_kw(client):.1f} kW. This takes a minute.")
            proof = await stations.let_lease_lapse(link, client, clock)
        say(f"{lapse_id}: {'' if proof.holds else 'FAILED: '}{proof.text}")
        return is_in_order and proof.holds


async def _offer(client: ConnectorClient) -> str | None:
    id_ = client.device.id
    if not sys.stdin.isatty():
        say(f"To prove that a limit lapses, add --lapse {id_}")
        return None
    question = (
        f"Let one lease lapse on {id_}, as proof? This replaces its station's charging profiles, "
        "and leaves its cars at their fallback."
    )
    try:
        return id_ if await asyncio.to_thread(typer.confirm, question) else None
    except typer.Abort:
        return None


def _objection(site: Site, client: ConnectorClient, reports: list[DeviceReport]) -> str | None:
    """Nothing holds the site's limits during the trial, so it adds load only where there is room."""
    if client.reading is None or not client.connector.is_in_use:
        return "the trial needs a car in a transaction there"
    more_kw = stations.trial_kw(client) - client.reading.power_kw
    meter = next(each.reading for each in reports if each.device.id == GRID)
    if more_kw > 0 and meter is None:
        return "the trial adds load, and the grid meter does not say whether there is room"
    if more_kw > 0 and meter and meter.power_kw + more_kw > site.grid.import_limit_kw:
        return f"the trial would add {more_kw:.1f} kW, and the connection has no room for that now"
    return None
