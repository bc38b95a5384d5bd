"""Locate a profile's points in a device's registers, and convert between values and 16-bit words."""

import math
import struct
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from controller.devices.modbus import sunspec
from controller.devices.profiles.points import INTEGER_RANGES, Point, PointSource, Table, Term, Value, whole
from controller.devices.profiles.schema import Modbus, Profile, ProfileControl

Cell = tuple[int, Table, int]
"""Unit id, table and address."""
Image = Mapping[Cell, int]
_Choice = TypeVar("_Choice", PointSource, ProfileControl)

_FORMATS = {
    "uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "uint64": "Q", "int64": "q",
    "float32": "f", "float64": "d", "bool": "H",
}  # fmt: skip
_LARGEST_FLOAT32 = 3.4e38


def size_of(point: Point) -> int:
    return point.registers or struct.calcsize(">" + _FORMATS[point.type or ""]) // 2


def not_available(data_type: str) -> float:
    """The code that SunSpec and most makers use: the lowest signed value, the highest unsigned, or NaN."""
    if data_type not in INTEGER_RANGES:
        return math.nan
    low, high = INTEGER_RANGES[data_type]
    return low or high


@dataclass(frozen=True, slots=True)
class Register:
    """The address and encoding of one point in one device. It may span several words."""

    point: Point
    unit: int
    table: Table
    address: int
    size: int
    type: str
    swap_words: bool = False
    swap_bytes: bool = False
    factor_address: int | None = None
    """The address of its SunSpec scale factor."""
    fixed_factor: int = 0
    is_counter: bool = False
    model: tuple[int, int] | None = None
    """The address and ID of its SunSpec model."""

    @property
    def cells(self) -> list[Cell]:
        return [(self.unit, self.table, self.address + n) for n in range(self.size)]

    def is_in(self, image: Image) -> bool:
        return all(cell in image for cell in self.cells)

    def factor(self, image: Image) -> float | None:
        if self.factor_address is None:
            return 10.0**self.fixed_factor
        word = image.get((self.unit, self.table, self.factor_address), 0x8000)
        exponent = word - 0x10000 if word & 0x8000 else word
        return 10.0**exponent if -10 <= exponent <= 10 else None

    def read(self, image: Image) -> Value:
        try:
            raw = self.decode([image[cell] for cell in self.cells])
        except KeyError:
            return None
        factor = self.factor(image)
        return None if factor is None else self.point.meaning(raw, factor)

    def decode(self, words: Sequence[int]) -> Value:
        data = struct.pack(f"{'<' if self.swap_bytes else '>'}{self.size}H", *self._ordered(words))
        if self.type == "string":
            return data.split(b"\0")[0].strip(b"\xff ").decode(errors="replace") or None
        raw: float = struct.unpack(">" + _FORMATS[self.type], data)[0]
        is_missing = raw == not_available(self.type) or (self.is_counter and raw == 0)
        return None if is_missing else raw

    def encode(self, raw: Value) -> list[int]:
        """None is encoded as "not available". Too large a number is clamped just short of that code."""
        if self.type == "bool":
            return [int(bool(raw))]
        if self.type == "string":
            data = str(raw or "").encode().ljust(2 * self.size, b"\0")[: 2 * self.size]
        else:
            missing = not_available(self.type)
            if raw is None or isinstance(raw, str):
                raw = 0 if self.is_counter else missing
            elif self.type not in INTEGER_RANGES:
                raw = max(-_LARGEST_FLOAT32, min(_LARGEST_FLOAT32, raw))
            elif (raw := whole(raw, self.type)) == missing:
                raw += 1 if raw < 0 else -1
            data = struct.pack(">" + _FORMATS[self.type], raw)
        return self._ordered(struct.unpack(f"{'<' if self.swap_bytes else '>'}{self.size}H", data))

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words[::-1] if self.swap_words and self.type != "string" else words)


def locate(point: Point, modbus: Modbus, unit: int, models: Mapping[int, sunspec.Place]) -> list[Register]:
    """The point's register. A SunSpec point has one in each of its models that the device has."""
    if point.address is not None:
        register = Register(
            point,
            modbus.unit_of(point, unit),
            modbus.table_of(point),
            modbus.address_of(point),
            size_of(point),
            point.type or "",
            swap_words=(point.word_order or modbus.word_order) == "low-first",
            swap_bytes=(point.byte_order or modbus.byte_order) == "low-first" and point.type != "bool",
        )
        return [register]
    registers = []
    for model in point.models:
        found = sunspec.definition(model, point.point or "")
        factor = sunspec.definition(model, found.factor) if isinstance(found.factor, str) else None
        place = models.get(model)
        if place and max(each.offset + each.size for each in (found, factor or found)) <= place.length:
            register = Register(
                point,
                unit,
                "holding",
                place.address + found.offset,
                found.size,
                found.type,
                factor_address=place.address + factor.offset if factor else None,
                fixed_factor=found.factor if isinstance(found.factor, int) else 0,
                is_counter=found.is_counter,
                model=(place.address, model),
            )
            registers.append(register)
    return registers


def is_optional(register: Register) -> bool:
    return isinstance(register.point, Term) and register.point.optional


@dataclass(frozen=True, slots=True)
class Located:
    """A quantity's source in one device: one register, or those of a sum."""

    source: PointSource
    registers: tuple[Register, ...]
    sign: Register | None = None

    @property
    def needed(self) -> tuple[Register, ...]:
        """All the registers that must be read for it."""
        return (*self.registers, self.sign) if self.sign else self.registers

    def read(self, image: Image) -> Value:
        value = self._value(image)
        if self.sign is None or not isinstance(value, float) or value == 0:
            return value
        return {"positive": abs(value), "negative": -abs(value)}.get(str(self.sign.read(image)))

    def _value(self, image: Image) -> Value:
        if not self.source.sum:
            return self.registers[0].read(image)
        total = 0.0
        for register in self.registers:
            if isinstance(value := register.read(image), float):
                total += value
            elif not (is_optional(register) and register.is_in(image)):
                return None
        return total


def locate_quantities(
    profile: Profile, unit: int, models: Mapping[int, sunspec.Place], variants: Collection[str]
) -> dict[str, list[Located]]:
    """Every source that the device has for each quantity, best first."""
    modbus = profile.modbus or Modbus()
    found: dict[str, list[Located]] = {}
    for quantity, sources in profile.read.items():
        found[quantity] = []
        for source in _applying(sources, variants):
            terms = [(term, locate(term, modbus, unit, models)) for term in source.sum]
            sign = locate(source.sign, modbus, unit, models)[0] if source.sign else None
            if not terms:
                registers = locate(source, modbus, unit, models)
                found[quantity] += (Located(source, (each,), sign) for each in registers)
            elif all(at or term.optional for term, at in terms) and any(at for _, at in terms):
                found[quantity].append(Located(source, tuple(at[0] for _, at in terms if at), sign))
    return found


def locate_controls(
    profile: Profile, unit: int, models: Mapping[int, sunspec.Place], variants: Collection[str]
) -> list[tuple[ProfileControl, list[Register]]]:
    """The controls that the device has, each with the register of each of its steps."""
    found = []
    for control in _applying(profile.control, variants):
        located = [locate(step, profile.modbus or Modbus(), unit, models) for step in control.steps]
        if all(located):
            found.append((control, [registers[0] for registers in located]))
    return found


def _applying(choices: Sequence[_Choice], variants: Collection[str]) -> list[_Choice]:
    """Return the choices for the device's variants, or the general ones if there are none."""
    return [each for each in choices if each.when in variants] or [each for each in choices if not each.when]


@dataclass(frozen=True, slots=True)
class Block:
    """One read request."""

    unit: int
    table: Table
    address: int
    count: int

    def holds(self, register: Register) -> bool:
        same_table = (self.unit, self.table) == (register.unit, register.table)
        return same_table and self.address <= register.address < self.address + self.count


def blocks_for(registers: Sequence[Register], modbus: Modbus) -> list[Block]:
    """Group registers into few read requests, each value in the same request as its scale factor."""
    spans = set()
    for register in registers:
        parts = [(register.address, register.address + register.size)]
        if register.factor_address is not None:
            parts.append((register.factor_address, register.factor_address + 1))
        whole_span = (min(parts)[0], max(parts)[1])
        parts = [whole_span] if whole_span[1] - whole_span[0] <= modbus.max_registers else parts
        if register.model:
            # Read the model's ID too, to check that the models have not moved.
            parts.append((register.model[0], register.model[0] + 1))
        spans |= {(register.unit, register.table, register.model or (), *part) for part in parts}
    blocks: list[Block] = []
    last_group = None
    for unit, table, model, start, end in sorted(spans):
        last = blocks[-1] if (unit, table, model) == last_group else None
        joins = last and (model or start - last.address - last.count <= modbus.max_gap)
        if last and joins and end - last.address <= modbus.max_registers:
            blocks[-1] = Block(unit, table, last.address, max(last.count, end - last.address))
        else:
            blocks.append(Block(unit, table, start, end - start))
        last_group = (unit, table, model)
    return blocks
