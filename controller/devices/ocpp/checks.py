"""Checks of OCPP profiles and chargers when a site is loaded. Each problem reads `place: cause`."""

from collections.abc import Iterator

from controller.devices.device import Device
from controller.devices.profiles.schema import Profile
from controller.site.connection import Connection
from controller.site.ocpp import Ocpp

_OTHER_PROTOCOLS_KEYS = (
    "reverse_power", "reverse_setpoint", "security", "user", "tags", "sampling_interval_s", "instance"
)  # fmt: skip


def profile_problems(profile: Profile) -> Iterator[str]:
    if profile.kind != "charger":
        yield "kind: [ocpp] is only for chargers"
    for key in ("read", "control", "variants", "charge_without_soc"):
        if getattr(profile, key):
            yield f"{key}: does not go with [ocpp], where the standard says what is read and written"


def group_problems(group: Connection, settings: Ocpp) -> Iterator[str]:
    if group.url is not None:
        yield "url: an OCPP station dials the controller, so it has no url; name it in `stations`"
    for key in _OTHER_PROTOCOLS_KEYS:
        if key in group.model_fields_set:
            yield f"{key}: is not for OCPP chargers" + ("; set it in [ocpp]" if key == "security" else "")
    if group.password_secret and not settings.has_passwords:
        yield f'password_secret: stations have no password with ocpp.security = "{settings.security}"'


def clashes(devices: list[Device]) -> Iterator[str]:
    firsts: dict[str, Device] = {}
    owners: dict[str, Device] = {}
    for device in devices:
        station = device.address.host
        first, owner = firsts.setdefault(station, device), owners.setdefault(device.address.url, device)
        if owner is not device:
            yield (
                f'{device.place}.stations: "{device.id}" and "{owner.id}" are both '
                f'connector {device.unit} of the station "{station}"'
            )
        elif _station_keys(first) != _station_keys(device):
            yield (
                f'{device.place}.stations: shares the station "{station}" with {first.place}, '
                "so needs the same profile, password_secret and timeout_s"
            )


def _station_keys(device: Device) -> object:
    return device.connection.profile, device.connection.password_secret, device.timeout_s
