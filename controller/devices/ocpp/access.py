"""Decides which station may connect, by its id and its password or certificate."""

import base64
import hmac
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from controller.devices.device import Device
from controller.devices.ocpp import fields
from controller.inputs.errors import InputError
from controller.site.ocpp import Ocpp, password_secret_of
from controller.site.secrets import read_secret


def station_in(path: str) -> str:
    """The last part of a request's path. What comes before it is free, since some stations insist on more."""
    return fields.text(unquote(path.partition("?")[0].rstrip("/").rpartition("/")[2])) or ""


def password_secrets(settings: Ocpp, devices: Iterable[Device]) -> dict[str, str]:
    """By station, the name of the secret that holds its password."""
    return {
        device.address.host: password_secret_of(device.address.host, device.connection.password_secret)
        for device in devices
        if settings.has_passwords and device.profile.ocpp
    }


class Access:
    """The credentials of a site's stations."""

    def __init__(self, settings: Ocpp, devices: Iterable[Device]) -> None:
        self._settings, self._secrets = settings, password_secrets(settings, devices)
        self._passwords: dict[str, list[bytes]] = {}
        for station, name in self._secrets.items():
            with suppress(InputError):
                self._passwords[station] = _forms_of(read_secret(name))

    def objection(
        self, station: str, authorization: str, certificate: Mapping[str, Any] | None
    ) -> str | None:
        """Why a station of this site is refused. `authorization` is its HTTP header."""
        if self._settings.security == "certificate":
            subject = (certificate or {}).get("subject", ())
            names = [value for part in subject for key, value in part if key == "commonName"]
            return None if names == [station] else "the common name in its certificate is not its id"
        if not self._settings.has_passwords:
            return None
        if not self._passwords.get(station):
            return f"it has no password yet; put one in the secret {self._secrets[station]}"
        scheme, _, encoded = authorization.partition(" ")
        if scheme.lower() != "basic":
            return "it sent no password"
        try:
            given = base64.b64decode(encoded)
        except ValueError:
            given = b""
        expected = [station.encode() + b":" + each for each in self._passwords[station]]
        if any(hmac.compare_digest(given, each) for each in expected):
            return None
        return "its password is wrong, or its user name is not its id"


def _forms_of(password: str) -> list[bytes]:
    """An AuthorizationKey of 1.6 is set as hexadecimal text. Some stations send that, and some its bytes."""
    forms = [password.encode(errors="surrogateescape")]
    with suppress(ValueError):
        forms.append(bytes.fromhex(password))
    return [each for each in forms if each]
