"""How `wattyard run` knows that its devices are those of `wattyard simulate` on this machine.

The simulator holds a name in Linux's abstract sockets, made from the grid meter's address, from before it
serves until after it has stopped. The name needs no file, is seen across a service's private /tmp, and dies
with the process.
"""

import hashlib
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from controller.site.model import Site


@contextmanager
def mark_simulated(site: Site) -> Iterator[None]:
    """Mark the site as simulated, unless its meter's address is on another machine and so may be real."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as marker:
        # If the name is taken, another simulator holds it, and this one will fail to get its ports.
        with suppress(OSError):
            host = urlsplit(site.grid.meter.addresses[0].url).hostname
            family, kind, _, _, address = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0]
            with socket.socket(family, kind) as local:
                local.bind(address)
            marker.bind(_name(site))
        yield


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
