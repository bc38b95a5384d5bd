"""The keys that every device has in the site file: its profile, its address and its security."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from controller.inputs.schema import Model
from controller.site.serial_line import EXAMPLE_SERIAL_URL, SERIAL_SCHEME, SerialLine

Protocol = Literal["modbus", "opcua", "ocpp"]

EXAMPLE_URLS: dict[Protocol, str] = {"modbus": "modbus://10.0.0.5:502/1", "opcua": "opc.tcp://10.0.0.5:4840"}
_RTU_SCHEME = "modbus-rtu"
_SCHEMES: dict[str, tuple[Protocol, int]] = {
    "modbus": ("modbus", 502),
    _RTU_SCHEME: ("modbus", 502),
    "opc.tcp": ("opcua", 4840),
}
_HOST = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-f:.]*:[0-9a-f:.]*(%\w+)?", re.ASCII)


@dataclass(frozen=True, slots=True)
class Address:
    """A device's `url`, split into its parts. The Modbus and OPC UA clients connect to it.

    An OCPP station dials us, so its `host` is its station id, and `unit` is the connector.
    """

    protocol: Protocol
    host: str
    port: int
    path: str = ""
    """Of an OPC UA endpoint."""
    unit: int | None = None
    """The Modbus unit id, where the url gives one."""
    is_rtu: bool = False
    """Modbus RTU frames: through a gateway that passes bytes on unchanged, or on a serial `line`."""
    line: SerialLine | None = None
    """For a serial port, which has no host and port."""

    @staticmethod
    def parse(url: str) -> "Address":
        if "@" in url:
            raise ValueError("must not hold a user name or password; use `user` and `password_secret`")
        try:
            parts = urlsplit(url.strip())
            port = parts.port
        except ValueError:
            raise ValueError(f"{url!r} has no valid host and port") from None
        if parts.scheme == SERIAL_SCHEME:
            line, unit_id = SerialLine.parse(url, parts)
            return Address("modbus", "", 0, unit=unit_id, is_rtu=True, line=line)
        if parts.scheme not in _SCHEMES or parts.query or parts.fragment:
            rtu = f"{_RTU_SCHEME}://10.0.0.5:502/1 or {EXAMPLE_SERIAL_URL}"
            raise ValueError(f"{url!r} should look like {' or '.join(EXAMPLE_URLS.values())}; for RTU, {rtu}")
        if not _HOST.fullmatch(host := parts.hostname or "") or port == 0:
            raise ValueError(f"{url!r} has no valid host and port")
        protocol, usual_port = _SCHEMES[parts.scheme]
        if protocol == "opcua":
            return Address(protocol, host, port or usual_port, path=parts.path.rstrip("/"))
        unit = parts.path.strip("/")
        if unit and not (re.fullmatch(r"[0-9]{1,3}", unit) and int(unit) <= 255):
            raise ValueError(f"{url!r} should end in a unit id from 0 to 255")
        is_rtu = parts.scheme == _RTU_SCHEME
        return Address(protocol, host, port or usual_port, unit=int(unit) if unit else None, is_rtu=is_rtu)

    @property
    def endpoint(self) -> str:
        """Host and port, or the serial port. Devices at one endpoint share one connection."""
        if self.line:
            return self.line.port
        if self.protocol == "ocpp":
            return f"station {self.host}"
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        if self.protocol == "ocpp":
            return f"ocpp:{self.host}/{self.unit}"
        if self.protocol == "opcua":
            return f"opc.tcp://{self.endpoint}{self.path}"
        if self.line:
            return self.line.url(self.unit)
        scheme = _RTU_SCHEME if self.is_rtu else "modbus"
        return f"{scheme}://{self.endpoint}" + ("" if self.unit is None else f"/{self.unit}")


def _urls(given: object) -> object:
    if given is None:
        return None
    urls = given if isinstance(given, list | tuple) else [given]
    if not urls or not all(isinstance(url, str) for url in urls):
        raise ValueError("should be a url in quotes, or for chargers a list with one for each id")
    for url in urls:
        Address.parse(str(url))
    return given


Name = Annotated[str, Field(min_length=1, max_length=200)]


class Connection(Model):
    """The keys that meters, generators, batteries and chargers share. The device clients read them."""

    may_dial_in: ClassVar[bool] = False
    """Whether it can be an OCPP station, which has no `url`."""

    profile: Name
    """A built-in profile's name, or a file beside the site file."""
    url: Annotated[str | tuple[str, ...] | None, BeforeValidator(_urls), Field(validate_default=True)] = None
    """A group of chargers has one url for all, or a list in the order of its ids."""
    timeout_s: Annotated[float, Field(ge=0.1, le=30, strict=True)] | None = None
    """How long to wait for an answer, in place of the profile's time."""
    reverse_power: StrictBool = False
    """The device reads power with the other sign than its profile expects."""
    reverse_setpoint: StrictBool = False
    """A battery takes its setpoint with the other sign than its profile expects."""
    security: Literal["none", "sign-and-encrypt"] | None = None
    """OPC UA is signed and encrypted unless this says "none"."""
    user: Name | None = None
    """The user name for an OPC UA server."""
    password_secret: Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_.-]*$")] | None = None
    """The name of the systemd credential or environment variable that holds the password."""
    tags: tuple[Name, ...] | None = None
    """What stands for `{tag}` in an OPC UA profile's node ids, in place of each device's id."""
    sampling_interval_s: Annotated[float, Field(ge=0.05, le=30, strict=True)] | None = None
    """How often an OPC UA server is asked to look for new values."""
    instance: Annotated[int, Field(ge=1, le=16, strict=True)] = 1
    """Which meter this is, where a SunSpec device has several on one unit id."""
    connectors: tuple[Annotated[int, Field(ge=1, le=255, strict=True)], ...] | None = None
    """For a Modbus station with several connectors at one url: each charger's connector, from 1."""
    bms_unit: Annotated[int, Field(ge=0, le=255, strict=True)] | None = None
    """The unit id of a battery's BMS, in place of the profile's."""

    @field_validator("url")
    @classmethod
    def _is_given(cls, url: object) -> object:
        if url is None and not cls.may_dial_in:
            raise ValueError("is required")
        return url

    @model_validator(mode="after")
    def _suits_its_protocol(self) -> Self:
        if (self.connectors or self.bms_unit is not None) and not any(
            address.protocol == "modbus" for address in self.addresses
        ):
            raise ValueError("connectors and bms_unit are for Modbus")
        if self.url is None:
            return self
        if any(address.protocol == "modbus" for address in self.addresses):
            if self.security == "sign-and-encrypt" or self.user or self.password_secret:
                raise ValueError("Modbus has no security and no users; keep it on a network of its own")
            if self.tags is not None:
                raise ValueError("tags are for OPC UA; a Modbus device is told apart by its url")
            if self.sampling_interval_s is not None:
                raise ValueError("sampling_interval_s is for OPC UA; a Modbus device is polled")
        if (self.user is None) != (self.password_secret is None):
            raise ValueError("user and password_secret go together")
        if self.user and self.security == "none":
            raise ValueError('with security = "none" the password could be read or stolen on the network')
        return self

    def connectors_of(self, count: int) -> tuple[int, ...]:
        """The connector of each of this table's devices. By default, those at one url count up from 1."""
        if self.connectors and len(self.connectors) == count:
            return self.connectors
        addresses = self.addresses * count if isinstance(self.url, str) else self.addresses
        seen: Counter[Address] = Counter()
        numbers = []
        for address in addresses:
            # OPC UA devices at one url differ by their tags.
            seen[address] += 1
            numbers.append(seen[address] if address.protocol == "modbus" else 1)
        return (*numbers, *[1] * (count - len(numbers)))

    @property
    def addresses(self) -> list[Address]:
        return [Address.parse(url) for url in ([self.url] if isinstance(self.url, str) else self.url or ())]
