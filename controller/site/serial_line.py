"""A serial port and its settings, as a `modbus-serial://` url gives them."""

import re
from dataclasses import dataclass
from urllib.parse import SplitResult, parse_qsl

from controller.inputs.schema import suggestion

SERIAL_SCHEME = "modbus-serial"
EXAMPLE_SERIAL_URL = f"{SERIAL_SCHEME}:///dev/ttyUSB0?unit=1&baud=9600"
_CHOICES = {
    "baud": ("1200", "2400", "4800", "9600", "14400", "19200", "38400", "57600", "115200", "230400"),
    "parity": ("none", "even", "odd"),
    "stop_bits": ("1", "2"),
}
_LAST_UNIT = 255


@dataclass(frozen=True, slots=True)
class SerialLine:
    """An RS-485 line at a port of this machine. The defaults are the factory settings of most meters."""

    port: str
    baud: int = 9600
    parity: str = "none"
    stop_bits: int = 1

    @staticmethod
    def parse(url: str, parts: SplitResult) -> tuple["SerialLine", int | None]:
        """Return the line, and the unit id if the url gives one. Raises ValueError."""
        if parts.netloc or parts.fragment or not re.fullmatch(r"(/[\w.:+-]+)+", parts.path):
            raise ValueError(f"{url!r} should look like {EXAMPLE_SERIAL_URL}, with three slashes")
        given: dict[str, str] = {}
        for key, value in parse_qsl(parts.query, keep_blank_values=True):
            if key in given:
                raise ValueError(f"{url!r} gives {key} twice")
            if key == "unit":
                if not re.fullmatch(r"[0-9]{1,3}", value) or int(value) > _LAST_UNIT:
                    raise ValueError(f"{url!r}: unit should be from 1 to {_LAST_UNIT}")
            elif key not in _CHOICES:
                hint = suggestion(key, ["unit", *_CHOICES]) or f"; there are unit, {', '.join(_CHOICES)}"
                raise ValueError(f"{url!r} has the unknown setting {key!r}{hint}")
            elif value not in _CHOICES[key]:
                raise ValueError(f"{url!r}: {key} should be one of {', '.join(_CHOICES[key])}")
            given[key] = value
        usual = SerialLine(parts.path)
        line = SerialLine(
            parts.path,
            int(given.get("baud", usual.baud)),
            given.get("parity", usual.parity),
            int(given.get("stop_bits", usual.stop_bits)),
        )
        return line, int(given["unit"]) if "unit" in given else None

    @property
    def character_s(self) -> float:
        """The time to send one byte: a start bit, eight data bits, the parity bit and the stop bits."""
        return (9 + (self.parity != "none") + self.stop_bits) / self.baud

    def url(self, unit: int | None) -> str:
        """The url of one unit on this line, without the settings that are at their default."""
        usual = SerialLine(self.port)
        settings = [] if unit is None else [f"unit={unit}"]
        settings += (
            f"{key}={getattr(self, key)}" for key in _CHOICES if getattr(self, key) != getattr(usual, key)
        )
        return f"{SERIAL_SCHEME}://{self.port}?{'&'.join(settings)}".removesuffix("?")
