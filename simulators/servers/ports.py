"""Moving a site's devices to free ports on this machine."""

import socket
from contextlib import ExitStack
from dataclasses import replace
from typing import TypeVar

from controller.inputs.schema import Model
from controller.site.connection import Connection
from controller.site.model import Site

LOOPBACK = "127.0.0.1"

C = TypeVar("C", bound=Connection)
M = TypeVar("M", bound=Model)


def on_free_ports(site: Site) -> Site:
    """A copy of the site on loopback. Devices that shared an endpoint still do."""
    ports: dict[str, int] = {}
    # Each port is held until all are chosen, so that none is chosen twice.
    with ExitStack() as held:

        def moved(connection: C) -> C:
            urls = []
            for address in connection.addresses:
                if address.endpoint not in ports:
                    probe = held.enter_context(socket.socket())
                    probe.bind((LOOPBACK, 0))
                    ports[address.endpoint] = probe.getsockname()[1]
                urls.append(replace(address, host=LOOPBACK, port=ports[address.endpoint]).url)
            return _changed(connection, url=urls[0] if isinstance(connection.url, str) else tuple(urls))

        return _changed(
            site,
            grid=_changed(site.grid, meter=moved(site.grid.meter)),
            circuits=tuple(_changed(each, meter=each.meter and moved(each.meter)) for each in site.circuits),
            generators=tuple(map(moved, site.generators)),
            batteries=tuple(map(moved, site.batteries)),
            charger_groups=tuple(map(moved, site.charger_groups)),
        )


def _changed(model: M, **changes: object) -> M:
    """A copy without the cached properties, which `model_copy` alone would carry over."""
    copy = model.model_copy(update=changes)
    for name in vars(copy).keys() - type(model).model_fields.keys():
        del vars(copy)[name]
    return copy
