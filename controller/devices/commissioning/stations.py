"""`wattyard check --devices` for OCPP: what each station can do, and the proof that a lease lapses."""

import asyncio
import math
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from controller.clock import Clock
from controller.devices.client import SetpointWrite
from controller.devices.commissioning.read_once import DeviceReport
from controller.devices.device import Device
from controller.devices.ocpp.client import ConnectorClient
from controller.devices.ocpp.events import TransactionEvent
from controller.devices.ocpp.link import OcppLink
from controller.devices.ocpp.station import Station
from controller.devices.ocpp.transactions import AcceptAll, Answer, StationMessage
from controller.site.model import Site

TRIAL_LEASE_S = 20
_START_S = 120.0
"""How long a car may take to follow the trial's limit, and its station to report that."""
_FOLLOW_S = 10.0
"""How long after the lease's end a car may still draw, besides its station's own time to obey."""
_FLOWING_KW = 0.5
_LOOK_EVERY_S = 0.02


class StopNotStoredError(Exception):
    """A check keeps no records."""


class WithoutRecords(AcceptAll):
    """Lets a car charge for the trial. A stop is refused, so that its station keeps it for the service."""

    async def handle(self, message: StationMessage) -> Answer:
        if isinstance(message.event, TransactionEvent) and message.event.kind == "ended":
            raise StopNotStoredError
        return await super().handle(message)


@dataclass(frozen=True, slots=True)
class Proof:
    """The result of letting a lease lapse."""

    holds: bool
    text: str


@asynccontextmanager
async def listening(
    site: Site, devices: list[Device], clock: Clock, state_dir: Path
) -> AsyncIterator[OcppLink]:
    """A central system that changes nothing in any station."""
    link = OcppLink(site, devices, clock, state_dir, dry_run=True, transactions=WithoutRecords(clock))
    link.start()
    try:
        yield link
    finally:
        await link.close()


def reports(link: OcppLink) -> Iterator[DeviceReport]:
    link.collect()
    for station in link.stations.values():
        for client in station.clients:
            trouble = client.trouble if client.trouble is not client.warning else None
            is_first = client is station.clients[0] and station.is_set_up
            yield DeviceReport(
                client.device,
                client.reading,
                trouble.detail if trouble else None,
                None,
                tuple(_hints(station, client)) if station.is_set_up else (),
                tuple(_abilities(station)) if is_first else (),
            )


def _abilities(station: Station) -> Iterator[str]:
    assert station.commander is not None
    abilities, boot = station.abilities, station.boot
    maker = " ".join(filter(None, (boot.vendor, boot.model, boot.firmware))) if boot else ""
    yield f"Station {station.id}: OCPP {station.commander.dialect.version}{', ' + maker if maker else ''}"
    yield (
        f"Limits: in {' or '.join(abilities.units) or 'an unknown unit'}, "
        f"highest stack level {_known(abilities.max_stack_level)}, periods {_known(abilities.max_periods)}"
    )
    measurands = ", ".join(abilities.measurands or ["unknown"])
    yield f"Meter values: {measurands}; interval in seconds {_known(abilities.report_s)}"


def _known(value: int | None) -> str:
    return "unknown" if value is None else str(value)


def _hints(station: Station, client: ConnectorClient) -> Iterator[str]:
    assert station.commander is not None
    abilities = station.abilities
    if client.warning:
        yield client.warning.detail
    if not abilities.units and abilities.max_stack_level is None:
        yield "its station tells nothing about smart charging; it may lack it, or have it switched off"
    if client.charger.is_dc and abilities.units == ("A",):
        yield "its station takes limits only in amperes, and a DC charger needs them in watts"
    if client.charger.max_discharge_kw and station.commander.dialect.version != "2.1":
        yield "it has a max_discharge_kw, but only OCPP 2.1 can discharge a car"
    if ahead_s := station.clock.ahead_s:
        yield f"its station's clock is {abs(ahead_s):.0f} s {'ahead' if ahead_s > 0 else 'behind'}; set it"


def trial_kw(client: ConnectorClient) -> float:
    """The smallest change from the fallback: the lowest current, or a pause where the fallback charges."""
    charger = client.charger
    return 0.0 if charger.failsafe_kw else min(charger.max_kw, max(charger.min_kw, 4 * _FLOWING_KW))


async def let_lease_lapse(link: OcppLink, client: ConnectorClient, clock: Clock) -> Proof:
    """Set the station up as the service would, hold one limit until the car follows, and then fall silent."""
    station, lease, meter = link.stations[client.device.address.host], client.lease, client.connector.meter
    limit_kw, fallback_kw = trial_kw(client), client.charger.failsafe_kw
    station.is_read_only, lease.lease_s = False, TRIAL_LEASE_S
    station.set_up_again()
    await link.gather(0)
    link.collect()
    if client.fallback_failure or client.command_state is None or client.reading is None:
        cause = client.trouble.detail if client.trouble else "no car is in a transaction there"
        return Proof(False, f"the trial could not begin: {cause}")

    def shows(since: float, *, is_flowing: bool) -> bool:
        """Whether a reading that was taken after `since` says so."""
        is_new = not client.connector.is_measuring or meter.power_at >= since
        power_kw = client.reading.power_kw if client.reading else math.nan
        return is_new and (power_kw > _FLOWING_KW if is_flowing else power_kw <= _FLOWING_KW)

    began = clock.monotonic()
    while lease.confirmed_kw is None or not shows(began + client.profile.obey_s, is_flowing=limit_kw > 0):
        if lease.is_due(limit_kw):
            await link.write([SetpointWrite(client, lease, limit_kw, math.inf)])
        if lease.failure or clock.monotonic() - began > _START_S:
            cause = lease.failure or "the car did not follow it; is it full?"
            return Proof(False, f"a limit of {limit_kw:.1f} kW had no effect: {cause}")
        await _look(link)

    # The lease is renewed once more, so that its end is known.
    lease.must_write, silent_since = True, clock.monotonic()
    await link.write([SetpointWrite(client, lease, limit_kw, math.inf)])
    due_at = silent_since + TRIAL_LEASE_S + client.profile.obey_s + _FOLLOW_S
    # A car that was paused may take long to start again. One that must stop may not.
    while not shows(silent_since, is_flowing=fallback_kw > 0):
        is_late = clock.monotonic() > due_at + _START_S
        if is_late or (not fallback_kw and client.connector.is_measuring and meter.power_at > due_at):
            lease.must_write = True
            await link.write([SetpointWrite(client, lease, fallback_kw, math.inf)])
            waited_s = clock.monotonic() - silent_since
            return Proof(
                False, f"it was not at its fallback {waited_s:.0f} s after a lease of {TRIAL_LEASE_S} s"
            )
        await _look(link)
    took_s, power_kw = clock.monotonic() - silent_since, client.reading.power_kw if client.reading else 0.0
    if took_s < TRIAL_LEASE_S / 2 or not client.connector.is_in_use:
        return Proof(False, "the car left its limit, or the charger, before the lease ended; try again")
    if power_kw > 1.15 * fallback_kw + _FLOWING_KW:
        return Proof(False, f"it fell back to {power_kw:.1f} kW, and its fallback is {fallback_kw:.1f} kW")
    seen = f"its fallback of {fallback_kw:.1f} kW was seen {took_s:.0f} s after the last write"
    return Proof(True, f"a lease of {TRIAL_LEASE_S} s lapsed by itself: {seen}")


async def _look(link: OcppLink) -> None:
    await asyncio.sleep(_LOOK_EVERY_S)
    link.collect()
