"""`wattyard qr`: print a sheet of QR codes that link to the drivers' pages."""

import sys
from typing import Annotated
from urllib.parse import urlsplit

import typer

from controller.cli.options import SiteFile, StateDir, state_dir_for
from controller.inputs.errors import InputError
from controller.site.loading import load_site
from controller.site.web import is_loopback, origin_of
from controller.web.keys import DRIVERS_FILE, driver_path, kept_secret
from controller.web.sheet import sheet


def qr(
    site_file: SiteFile,
    state_dir: StateDir = None,
    url: Annotated[
        str | None,
        typer.Option(
            "--url", metavar="URL", help="Where drivers' phones reach the site. By default, [web] public_url."
        ),
    ] = None,
) -> None:
    """Print the chargers' QR codes, as HTML.

    Each is the link to that charger's page for its driver.
    """
    site = load_site(site_file)
    try:
        origin = origin_of(url) if url is not None else site.web.public_url or f"http://{site.web.listen}"
    except ValueError as error:
        raise InputError("--url", str(error)) from None
    host = urlsplit(origin).hostname or ""
    if host in ("0.0.0.0", "::"):
        raise InputError(site_file, f"web.public_url: is needed, or --url, as no phone can reach {host}")
    if is_loopback(host):
        print(f"No phone can reach {origin}; set [web] public_url, or give --url.", file=sys.stderr)

    key_file = state_dir_for(site_file, state_dir) / DRIVERS_FILE
    is_new = not key_file.exists()
    secret = kept_secret(key_file)
    if is_new:
        print(f"Made {key_file}. The codes work only with a controller on that --state-dir.", file=sys.stderr)
    links = {id_: origin + driver_path(secret, id_) for id_ in site.chargers}
    sys.stdout.buffer.write(sheet(site.name, links).encode())
