"""How `wattyard run` knows that its devices are those of `wattyard simulate` on this machine.

The simulator holds a name in Linux's abstract sockets, made from the grid meter's address, from before it
serves until after it has stopped. The name needs no file, is seen across a service's private /tmp, and dies
with the process.
"""

import hashlib
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from controller.site.connection import Address
from controller.site.model import Site


@contextmanager
def mark_simulated(site: Site) -> Iterator[None]:
    """Mark the site as simulated, unless its meter's address is on another machine or a real serial port."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as marker:
        # If the name is taken, another simulator holds it, and this one will fail to get its ports.
        with suppress(OSError):
            if _is_ours_to_serve(site.grid.meter.addresses[0]):
                marker.bind(_name(site))
        yield


def _is_ours_to_serve(address: Address) -> bool:
    """Raises OSError for a host that is not this machine. A serial port that already exists may be real."""
    if address.line:
        port = Path(address.line.port)
        return not (port.is_relative_to("/dev") or port.exists())
    family, kind, _, _, local_address = socket.getaddrinfo(address.host, 0, type=socket.SOCK_STREAM)[0]
    with socket.socket(family, kind) as local:
        local.bind(local_address)
    return True


def is_simulated(site: Site) -> bool:
    """Whether a simulator holds the mark. It never blocks, so it may be called in every cycle."""
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
            probe.connect(_name(site))
    except OSError:
        return False
    return True


def _name(site: Site) -> str:
    url = site.grid.meter.addresses[0].url
    return f"\0wattyard-simulated/{hashlib.sha256(url.encode()).hexdigest()}"
