"""Builds the links to a site's devices. After a reload it keeps each link whose devices have not changed."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from controller.clock import Clock
from controller.devices.client import DeviceClient, Link
from controller.devices.device import Device, Profiles, by_endpoint, devices_of
from controller.devices.modbus.connection import ModbusConnection
from controller.devices.modbus.link import ModbusLink
from controller.site.model import Site

if TYPE_CHECKING:
    from controller.devices.ocpp.link import OcppLink
    from controller.devices.ocpp.transactions import Transactions

_NOT_OF_THE_LINK = {"ids", "url", "tags", "stations", "wiring", "circuit", "priority"}
"""Keys of a site file's table that are about its other chargers too, or that only dispatch reads."""


@dataclass(frozen=True, slots=True)
class LinkSettings:
    """What every link is built with, whatever the site."""

    clock: Clock
    state_dir: Path
    dry_run: bool
    lockstep: bool
    transactions: "Transactions | None"


@dataclass(slots=True)
class LinkSet:
    """The links of one site. Building it opens no connection and changes no link that it keeps."""

    polled: list[Link] = field(default_factory=list)
    """The Modbus and OPC UA links."""
    connections: dict[str, ModbusConnection] = field(default_factory=dict)
    """By endpoint."""
    central_system: "OcppLink | None" = None
    take_over_stations: Callable[[], None] = lambda: None
    """Gives a central system that was kept the stations of the new site."""

    @property
    def links(self) -> list[Link]:
        return [*self.polled, *filter(None, [self.central_system])]


def build_links(site: Site, profiles: Profiles, settings: LinkSettings, before: LinkSet) -> LinkSet:
    """Raises InputError where a secret or a certificate cannot be used."""
    built, devices = LinkSet(), devices_of(site, profiles)
    kept = {link.clients[0].device.id: link for link in before.polled}
    for group in by_endpoint([each for each in devices if not each.profile.ocpp]):
        if group[0].profile.modbus:
            built.polled += _modbus_links(group, settings, before, built, kept)
        else:
            built.polled.append(_same_link(kept, group) or _opcua_link(group, settings))
    if dialling := [each for each in devices if each.profile.ocpp]:
        if before.central_system and before.central_system.settings == site.ocpp:
            built.central_system = before.central_system
            built.take_over_stations = before.central_system.prepare_site(site, dialling, _are_same)
        else:
            built.central_system = _central_system(site, dialling, settings)
    return built


async def close_unused(old: LinkSet, new: LinkSet) -> None:
    """After a reload. A Modbus link needs no closing where its connection goes on serving others."""
    for endpoint in old.connections.keys() - new.connections.keys():
        old.connections[endpoint].close()
    unused = [link for link in old.links if link not in new.links and not isinstance(link, ModbusLink)]
    await asyncio.gather(*(link.close() for link in unused))
    if new.central_system and new.central_system is not old.central_system:
        # It may need the port that the old one has just given up.
        new.central_system.start()


def _are_same(old: Sequence[Device], new: Sequence[Device]) -> bool:
    """Whether a link to the old devices can serve the new ones as it is."""

    def essence(device: Device) -> object:
        settings = device.connection.model_dump(exclude=_NOT_OF_THE_LINK)
        return replace(device, place="", connection=old[0].connection), settings

    return list(map(essence, old)) == list(map(essence, new))


def _same_link(kept: dict[str, Link], devices: Sequence[Device]) -> Link | None:
    link = kept.get(devices[0].id)
    return link if link and _are_same([each.device for each in link.clients], devices) else None


def _modbus_links(
    devices: list[Device], settings: LinkSettings, before: LinkSet, built: LinkSet, kept: dict[str, Link]
) -> list[Link]:
    # The connection is kept even where its devices change, since many gateways accept only one.
    endpoint = devices[0].address.endpoint
    connection = before.connections.get(endpoint) or ModbusConnection(devices, paced=not settings.lockstep)
    built.connections[endpoint], connection.is_shared = connection, len(devices) > 1
    return [
        _same_link(kept, [device])
        or ModbusLink(_client(device, settings), connection, settings.clock, lockstep=settings.lockstep)
        for device in devices
    ]


def _opcua_link(devices: list[Device], settings: LinkSettings) -> Link:
    from controller.devices.opcua.link import OpcUaLink

    clients = [_client(device, settings) for device in devices]
    return OpcUaLink(clients, settings.clock, settings.state_dir, lockstep=settings.lockstep)


def _central_system(site: Site, devices: list[Device], settings: LinkSettings) -> "OcppLink":
    from controller.devices.ocpp.link import OcppLink

    return OcppLink(
        site,
        devices,
        settings.clock,
        settings.state_dir,
        dry_run=settings.dry_run,
        lockstep=settings.lockstep,
        transactions=settings.transactions,
    )


def _client(device: Device, settings: LinkSettings) -> DeviceClient:
    return DeviceClient(device, settings.clock, settings.state_dir)
