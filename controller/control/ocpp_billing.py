"""Connects a site's OCPP stations to the database, and to the back office where there is one."""

import ipaddress
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from controller.control.service import Service
from controller.control.transaction_log import TransactionLog
from controller.devices.fleet import Fleet

if TYPE_CHECKING:
    from controller.devices.ocpp.back_office.proxy import BackOffice


@asynccontextmanager
async def billing_stations(
    service: Service, fleet: Fleet, transactions: TransactionLog, *, is_rehearsal: bool
) -> AsyncIterator[None]:
    """Enter it before the fleet, so that it is there for the first message and for the last."""
    controller = service.controller
    office: BackOffice | None = None
    shown: dict[tuple[str, str], str] = {}

    def has_transactions(charger_id: str) -> bool:
        return charger_id in fleet.clients and fleet.clients[charger_id].device.profile.ocpp is not None

    def follow_site(_seconds: float = 0.0) -> None:
        nonlocal office, shown
        url = controller.site.ocpp.back_office
        if url and is_rehearsal and not _is_on_this_pc(url):
            url = None
        if url and office is None:
            from controller.devices.ocpp.back_office import proxy

            office = proxy.BackOffice(transactions, controller.clock)
        if office:
            office.follow(url, fleet.central_system.stations if fleet.central_system else {})
        for key in shown:
            service.troubles.pop(key, None)
        shown = transactions.troubles() | (office.troubles() if office else {})
        service.troubles |= shown

    controller.sessions.has_transactions = has_transactions
    follow_site()
    service.watchers.append(follow_site)
    try:
        yield
    finally:
        await transactions.close()
        if office:
            await office.close()


def _is_on_this_pc(url: str) -> bool:
    """Such a back office is one for tests, so a rehearsal may use it."""
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
