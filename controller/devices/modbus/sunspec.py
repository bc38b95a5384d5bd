"""SunSpec's models, from pysunspec2's definitions, and finding them in a device."""

import json
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

from controller.inputs.schema import suggestion

BASES = (40000, 0, 50000)
MARKER = [0x5375, 0x6E53]
END = 0xFFFF
_MOST_MODELS = 200
REPEATS = 4
"""Of a repeating group, such as the DC inputs of model 160."""

_TYPES = {
    "sunssf": "int16", "pad": "int16", "count": "uint16", "ipaddr": "uint32",
    **{f"{name}{bits}": f"uint{bits}" for name in ("enum", "bitfield", "acc") for bits in (16, 32, 64)},
}  # fmt: skip


@dataclass(frozen=True, slots=True)
class Definition:
    offset: int
    """From the model's ID register."""
    size: int
    type: str
    is_counter: bool
    """Zero is its code for "not implemented"."""
    factor: str | int | None
    """The name of its scale factor, or a constant one."""


@dataclass(frozen=True, slots=True)
class Place:
    """Where a device keeps a model."""

    address: int
    length: int
    """With its ID and L."""


def is_known(model: int) -> bool:
    return (files("sunspec2") / "models" / "json" / f"model_{model}.json").is_file()


@cache
def definitions(model: int) -> Mapping[str, Definition]:
    """A model's points by name. In a group they are named like `module.3.DCW`, counting from 1."""
    if not is_known(model):
        raise LookupError(f"unknown SunSpec model {model}")
    group = json.loads((files("sunspec2") / "models" / "json" / f"model_{model}.json").read_bytes())["group"]
    found, offset = {}, 0
    for name, point in _flattened(group, ""):
        kind = point["type"]
        found[name] = Definition(
            offset, point["size"], _TYPES.get(kind, kind), "acc" in kind, point.get("sf")
        )
        offset += point["size"]
    return found


def definition(model: int, name: str) -> Definition:
    known = definitions(model)
    if name not in known:
        raise LookupError(f'SunSpec model {model} has no point "{name}"{suggestion(name, known)}')
    found = known[name]
    if found.type in ("eui48", "ipv6addr") or (isinstance(found.factor, str) and found.factor not in known):
        raise LookupError(f'SunSpec point "{name}" is of a kind that is not supported')
    return found


def _flattened(group: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    yield from ((prefix + point["name"], point) for point in group.get("points", ()))
    for inner in group.get("groups", ()):
        for n in range(1, 1 + (REPEATS if "count" in inner else 1)):
            yield from _flattened(inner, f"{prefix}{inner['name']}.{n}.")


async def discover(read: Callable[[int, int], Awaitable[list[int] | None]]) -> dict[int, Place]:
    """Walk the chain of models; empty without a marker. `read` gives None for an address that is refused."""
    for base in BASES:
        if await read(base, 2) == MARKER:
            break
    else:
        return {}
    places: dict[int, Place] = {}
    address = base + 2
    for _ in range(_MOST_MODELS):
        # Some devices have nothing after the end's ID, or no end at all, and refuse this request.
        header = await read(address, 2) if address < 65535 else None
        if header is None or header[0] in (0, END):
            break
        places.setdefault(header[0], Place(address, header[1] + 2))
        address += header[1] + 2
    return places
