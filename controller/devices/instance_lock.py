"""A lock that stops two controllers on this machine from commanding the same devices."""

import errno
import hashlib
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from controller.inputs.errors import InputError
from controller.site.model import Site


@contextmanager
def instance_lock(site: Site) -> Iterator[None]:
    """Lock the site's grid meter. Two controllers on one meter would each allocate the whole connection.

    The lock is a name in Linux's abstract sockets: it needs no file, is seen across a service's private
    /tmp, and dies with the process.
    """
    meter = site.grid.meter
    url = meter.addresses[0].url
    name = hashlib.sha256(repr((url, meter.tags)).encode()).hexdigest()
    with socket.socket(socket.AF_UNIX) as lock:
        try:
            lock.bind(f"\0wattyard/{name}")
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            raise InputError(
                url, "grid.meter: another controller is already running on it; stop it, or add --dry-run"
            ) from None
        yield
