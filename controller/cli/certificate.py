"""`wattyard certificate` and `wattyard trust`: make the controller and its devices trust each other."""

import asyncio
import re
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer
from cryptography import x509

from controller.cli.options import SiteFile, StateDir, state_dir_for
from controller.cli.terminal import say
from controller.devices.device import Device, by_endpoint, devices_of
from controller.devices.key_files import save_key_file
from controller.devices.ocpp.certificates import Authority, hosts_of
from controller.devices.opcua.certificates import Keyring, application_uri, fingerprint, flaw_of, thumbprint
from controller.devices.profiles.loading import load_profiles
from controller.inputs.errors import InputError
from controller.inputs.schema import suggestion
from controller.site.loading import load_site
from controller.site.model import Site


def certificate(
    site_file: SiteFile,
    renew: Annotated[
        bool,
        typer.Option("--renew", help="Replace the OPC UA one. Every server must then trust the new one."),
    ] = False,
    station: Annotated[
        str | None,
        typer.Option("--station", metavar="ID", help="Make a key and certificate for this OCPP station."),
    ] = None,
    state_dir: StateDir = None,
) -> None:
    """Make or show the controller's certificates for OPC UA and OCPP."""
    site, folder = load_site(site_file), state_dir_for(site_file, state_dir)
    if station is not None:
        if renew:
            raise InputError("--renew", "is for the OPC UA certificate, and does not go with --station")
        _issue_for_station(site, station, folder)
        return
    if site.ocpp.has_tls and site.ocpp.certificate is None:
        authority = Authority(folder)
        say(f"The root certificate for OCPP is {authority.root_path}")
        say(f"  SHA-256      {fingerprint(authority.root)}")
        say(f"  For hosts    {', '.join(hosts_of(site.ocpp))}")
        say("Install that file in each station as the central system's root certificate.")
        if not renew and not any(
            each.is_encrypted for each in devices_of(site, load_profiles(site, site_file))
        ):
            return
    keyring = Keyring(folder)
    identity = keyring.renew() if renew else keyring.identity()
    say(f"The controller's certificate is {keyring.certificate_path}")
    _show(identity.certificate)
    say("Add that file to the trusted clients of each OPC UA server. Its private key stays here.")


def _issue_for_station(site: Site, station: str, folder: Path) -> None:
    known = {
        each.host for group in site.charger_groups for each in group.addresses if each.protocol == "ocpp"
    }
    if station not in known:
        raise InputError("--station", f'the site has no OCPP station "{station}"{suggestion(station, known)}')
    if site.ocpp.security != "certificate" or site.ocpp.station_ca:
        raise InputError("--station", 'needs ocpp.security = "certificate", and no ocpp.station_ca')
    authority = Authority(folder)
    path = authority.folder / "stations" / f"{quote(station, safe='')}.pem"
    save_key_file(folder, path, authority.for_station(station), 0o600)
    say(f"The key and certificate of {station} are in {path}")
    say("Install them in the station, and then delete that file.")


def trust(
    site_file: SiteFile,
    expected: Annotated[
        list[str] | None,
        typer.Option(
            "--fingerprint",
            metavar="HEX",
            help="Without asking, trust the certificate with this SHA-256 or SHA-1 and no other. Repeatable.",
        ),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Trust whatever answers, without comparing.")] = False,
    state_dir: StateDir = None,
) -> None:
    """Show each OPC UA server's certificate, and trust it.

    It exits 1 while one is not trusted.
    """
    prints = {_digits(each) for each in expected or ()}
    if not all(re.fullmatch(r"[0-9A-F]{40}|[0-9A-F]{64}", each) for each in prints):
        raise InputError("--fingerprint", "should be 64 hexadecimal digits (SHA-256) or 40 (SHA-1)")
    if prints and yes:
        raise InputError("--yes", "would trust what --fingerprint rules out; give one of them")
    site = load_site(site_file)
    encrypted = [each for each in devices_of(site, load_profiles(site, site_file)) if each.is_encrypted]
    if not encrypted:
        say("This site has no OPC UA server with security, so there is nothing to trust.")
        return
    keyring = Keyring(state_dir_for(site_file, state_dir))
    keyring.identity()
    trusted = [_trust(device, keyring, prints, yes) for device, *_ in by_endpoint(encrypted)]
    say(f"Each server must in turn trust {keyring.certificate_path}")
    if not all(trusted):
        raise typer.Exit(1)


def _trust(device: Device, keyring: Keyring, prints: set[str], yes: bool) -> bool:
    from controller.devices.opcua.session import SessionError, encrypted_endpoint, endpoints_of

    say(device.address.url)
    try:
        _, offered = encrypted_endpoint(asyncio.run(endpoints_of(device.address, 2 * device.timeout_s)))
    except SessionError as error:
        say(f"  Not trusted: {error}")
        return False
    _show(offered)
    before = keyring.trusted(device.address)
    if flaw := flaw_of(offered):
        say(f"  Not trusted: it {flaw}. Renew it on the server.")
        return False
    if offered == before:
        say("  Already trusted.")
        return True
    if before:
        say(f"  It has CHANGED. The one that was trusted has SHA-256 {fingerprint(before)}")
    if prints and not prints & {_digits(fingerprint(offered)), _digits(thumbprint(offered))}:
        say("  Not trusted: it has none of the fingerprints given.")
        return False
    if not (prints or yes or _confirmed()):
        say("  Not trusted. Where nobody can answer, use --fingerprint.")
        return False
    keyring.trust(device.address, offered)
    say("  Trusted.")
    return True


def _confirmed() -> bool:
    try:
        return typer.confirm("  Does the server itself show the same fingerprint?")
    except typer.Abort:
        return False


def _show(shown: x509.Certificate) -> None:
    say(f"  Subject      {shown.subject.rfc4514_string()}")
    say(f"  Application  {application_uri(shown)}")
    say(f"  Valid        {shown.not_valid_before_utc:%Y-%m-%d} to {shown.not_valid_after_utc:%Y-%m-%d}")
    say(f"  SHA-256      {fingerprint(shown)}")
    say(f"  SHA-1        {thumbprint(shown)}")


def _digits(text: str) -> str:
    return re.sub(r"[\s:-]", "", text).upper()
