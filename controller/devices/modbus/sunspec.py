"""SunSpec model definitions (from pysunspec2), and discovery of the models in a device."""

import json
import re
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

from controller.inputs.schema import suggestion

BASES = (40000, 0, 50000)  # The addresses at which a SunSpec chain may start.
MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF
_MOST_MODELS = 200  # Ends the search in a chain that has no end marker.
COMMON_MODEL = 1
"""The nameplate. Each device in a chain begins with one."""

_TYPES = {
    "sunssf": "int16", "pad": "int16", "count": "uint16", "ipaddr": "uint32",
    **{f"{name}{bits}": f"uint{bits}" for name in ("enum", "bitfield", "acc") for bits in (16, 32, 64)},
}  # fmt: skip


@dataclass(frozen=True, slots=True)
class Definition:
    """The position, type and scale factor of one point in a SunSpec model."""

    offset: int
    """In registers, from the model's ID register."""
    size: int
    type: str
    is_counter: bool
    """An accumulator, for which zero means "not implemented"."""
    factor: str | int | None
    """The name of its scale factor, or a constant one."""


@dataclass(frozen=True, slots=True)
class Place:
    """Where a device keeps a model."""

    address: int
    length: int
    """In registers, including its ID and L."""


def is_known(model: int) -> bool:
    return (files("sunspec2") / "models" / "json" / f"model_{model}.json").is_file()


def repeats_for(name: str) -> int:
    """How often a group, such as model 160's DC inputs, must repeat for this point to be there."""
    return max([1, *map(int, re.findall(r"\.([0-9]{1,2})\.", name))])


@cache
def definitions(model: int, repeats: int) -> Mapping[str, Definition]:
    """A model's points by name. In a group they are named like `module.3.DCW`, counting from 1."""
    if not is_known(model):
        raise LookupError(f"unknown SunSpec model {model}")
    group = json.loads((files("sunspec2") / "models" / "json" / f"model_{model}.json").read_bytes())["group"]
    found, offset = {}, 0
    for name, point in _flattened(group, "", repeats):
        kind = point["type"]
        found[name] = Definition(
            offset, point["size"], _TYPES.get(kind, kind), "acc" in kind, point.get("sf")
        )
        offset += point["size"]
    return found


def definition(model: int, name: str) -> Definition:
    known = definitions(model, repeats_for(name))
    if name not in known:
        raise LookupError(f'SunSpec model {model} has no point "{name}"{suggestion(name, known)}')
    found = known[name]
    if found.type in ("eui48", "ipv6addr") or (isinstance(found.factor, str) and found.factor not in known):
        raise LookupError(f'SunSpec point "{name}" is of a kind that is not supported')
    return found


def _flattened(
    group: Mapping[str, Any], prefix: str, repeats: int
) -> Iterator[tuple[str, Mapping[str, Any]]]:
    yield from ((prefix + point["name"], point) for point in group.get("points", ()))
    for inner in group.get("groups", ()):
        for n in range(1, 1 + (repeats if "count" in inner else 1)):
            yield from _flattened(inner, f"{prefix}{inner['name']}.{n}.", repeats)


Models = dict[int, Place]
"""By model id."""


async def discover(read: Callable[[int, int], Awaitable[list[int] | None]]) -> list[Models]:
    """Walk the chain of models, and give those of each device in it. Empty without a marker.

    `read` gives None for an address that is refused.
    """
    for base in BASES:
        if await read(base, 2) == MARKER:
            break
    else:
        return []
    devices: list[Models] = []
    address = base + 2
    for _ in range(_MOST_MODELS):
        # Some devices have nothing after the end's ID, or no end at all, and refuse this request.
        header = await read(address, 2) if address < 65535 else None
        if header is None or header[0] in (0, END):
            break
        if not devices or header[0] == COMMON_MODEL or header[0] in devices[-1]:
            devices.append({})
        devices[-1][header[0]] = Place(address, header[1] + 2)
        address += header[1] + 2
    return devices


def merged(devices: Sequence[Models]) -> Models:
    """Merge a chain, keeping the first of each model. An inverter's models can follow its meters'."""
    models: Models = {}
    for device in devices:
        models |= {model: place for model, place in device.items() if model not in models}
    return models


def having(devices: Sequence[Models], wanted: Collection[int]) -> list[Models]:
    return [device for device in devices if not device.keys().isdisjoint(wanted)]
