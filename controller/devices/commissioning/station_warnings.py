"""What an installer should know about a site's OCPP settings, found without any station."""

from collections.abc import Iterator

from controller.devices.device import Device
from controller.devices.ocpp.access import password_secrets
from controller.inputs.errors import InputError
from controller.site.model import Site
from controller.site.secrets import read_secret

_SHORTEST_PASSWORD = 16
"""Characters, as OCPP asks."""
_FIRST_OPEN_PORT = 1024
_MOST_NAMED = 5


def about_stations(site: Site, devices: list[Device]) -> Iterator[str]:
    settings, dialling = site.ocpp, [each for each in devices if each.profile.ocpp]
    if not dialling:
        if "ocpp" in site.model_fields_set:
            yield "[ocpp] has no effect, since no charger has an OCPP profile"
        return
    if settings.security == "none":
        yield 'ocpp.security is "none": anyone on the network can pose as a station'
    if settings.port < _FIRST_OPEN_PORT:
        yield f"ocpp.listen: the installed service may not listen on a port below {_FIRST_OPEN_PORT}"
    if (
        settings.has_tls
        and not (settings.certificate or settings.hosts)
        and settings.host in ("0.0.0.0", "::")
    ):
        yield "ocpp.hosts is empty, so a station that checks the name or address that it dials may refuse us"
    missing, short = [], []
    for name in dict.fromkeys(password_secrets(settings, dialling).values()):
        try:
            short += [name] * (len(read_secret(name)) < _SHORTEST_PASSWORD)
        except InputError:
            missing.append(name)
    if missing:
        yield f"a station is refused until its password is in its secret; missing here are {_named(missing)}"
    if short:
        yield f"OCPP asks for passwords of {_SHORTEST_PASSWORD} characters or more, unlike {_named(short)}"
    for device in {each.place: each for each in dialling}.values():
        if device.profile.ocpp and device.profile.ocpp.pause == "remote-stop" and not device.failsafe_kw:
            yield (
                f'{device.place}: "{device.connection.profile}": it does not fail safe, since it ignores a '
                "limit of zero; set failsafe_a = 6, or it is counted at its maximum while it is silent"
            )


def _named(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
