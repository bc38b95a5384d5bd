"""The format of a device profile: where each quantity is read, and what is written to command the device."""

import math
import re
from collections.abc import Iterator
from typing import Annotated, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from controller.devices.ocpp.profile import StationProfile
from controller.devices.readings import FAILSAFE_TIMEOUT_S
from controller.inputs.schema import Model, suggestion
from controller.site.connection import Protocol

Kind = Literal["meter", "generator", "battery", "charger"]
Value = float | str | None
"""A number in the quantity's unit, a text, the name of a code, or unknown."""

INTEGER_RANGES: dict[str, tuple[int, int]] = {
    **{f"uint{bits}": (0, 2**bits - 1) for bits in (8, 16, 32, 64)},
    **{f"int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32, 64)},
}
DataType = Literal[
    "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64",
    "float32", "float64", "bool", "string", "datetime",
]  # fmt: skip
Order = Literal["high-first", "low-first"]
Table = Literal["holding", "input"]
Unit = Annotated[int, Field(ge=0, le=255, strict=True)]
Seconds = Annotated[float, Field(ge=0, le=60, strict=True)]

MODES = ("charge", "hold", "discharge")
SETPOINTS = ("setpoint_kw", "setpoint_a", "setpoint_percent")
FAILSAFES = ("failsafe_kw", "failsafe_a", "failsafe_percent")
VARIABLES = (*SETPOINTS, *FAILSAFES, "timeout_s")

CURRENTS = ("current_l1_a", "current_l2_a", "current_l3_a")
POWERS = ("power_l1_kw", "power_l2_kw", "power_l3_kw")
VOLTAGES = ("voltage_l1_v", "voltage_l2_v", "voltage_l3_v")
QUANTITIES: dict[Kind, tuple[str, ...]] = {
    "meter": ("power_kw", *CURRENTS, *POWERS, *VOLTAGES, "import_kwh", "export_kwh"),
    "generator": ("power_kw", "pv_kw", "state", "rated_kw"),
    "battery": (
        "power_kw", "charge_kw", "discharge_kw", "soc_percent", "state", "rated_kw",
        "max_charge_kw", "max_discharge_kw", "max_charge_a", "max_discharge_a", "voltage_v",
    ),
    "charger": (
        "power_kw", "state", "plugged", *CURRENTS, "import_kwh", "export_kwh", "session_id",
        "soc_percent", "capacity_kwh", "target_soc_percent", "min_soc_percent",
        "requested_kwh", "departure", "discharge_allowed", "preset_a",
    ),
}  # fmt: skip
REQUIRED: dict[Kind, tuple[str, ...]] = {
    "meter": ("power_kw",),
    "generator": ("power_kw",),
    "battery": ("power_kw", "soc_percent"),
    "charger": ("power_kw", "state"),
}
STATES: dict[Kind, tuple[str, ...]] = {
    "generator": ("running", "asleep", "fault"),
    "battery": ("running", "fault"),
    "charger": ("free", "plugged-in", "charging", "discharging", "full", "fault"),
}
FLAGS = ("plugged", "discharge_allowed")
ABOVE_RATING = 1.15
"""A true reading can be this many times a device's rating: on the DC side it includes the losses."""


def _listed(given: object) -> object:
    return given if isinstance(given, list | tuple) else [given]


_T = TypeVar("_T")
_OneOrMore = Annotated[tuple[_T, ...], BeforeValidator(_listed), Field(min_length=1, max_length=9)]


def _codes(given: object) -> object:
    codes = given if isinstance(given, list | tuple) else [given]
    if not codes or not all(isinstance(code, int | str) for code in codes):
        raise ValueError("should be a list of whole numbers or of texts")
    return codes


class Point(Model):
    """One value in a device: a Modbus register, a SunSpec point or an OPC UA node."""

    address: Annotated[int, Field(ge=0, le=65535, strict=True)] | None = None
    unit: Unit | None = None
    table: Table | None = None
    word_order: Order | None = None
    byte_order: Order | None = None
    registers: Annotated[int, Field(ge=1, le=64)] | None = None
    """The length of a string."""
    models: Annotated[tuple[Annotated[int, Field(strict=True)], ...], BeforeValidator(_listed)] = ()
    point: str | None = None
    node: Annotated[str, Field(max_length=500)] | None = None
    type: DataType | None = None
    scale: Annotated[float, Field(strict=True)] = 1
    """Multiplies the device's value to give our unit. Negative if the device uses the opposite sign."""
    no_value: Annotated[tuple[float, ...], BeforeValidator(_listed)] = ()
    codes: dict[str, Annotated[tuple[int | str, ...], BeforeValidator(_codes)]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_in_one_place(self) -> Self:
        return self._checked()

    def _checked(self) -> Self:
        if [self.address, self.point, self.node].count(None) != 2 or bool(self.models) != bool(self.point):
            raise ValueError("give one of: address (Modbus), models with point (SunSpec), node (OPC UA)")
        if not 1e-12 <= abs(self.scale) <= 1e12:
            raise ValueError("scale must not be zero, or beyond all reason")
        if (self.type is None) != bool(self.point):
            raise ValueError("SunSpec's models give the type" if self.point else "type is required")
        if self.address is None:
            for key in ("unit", "table", "word_order", "byte_order", "registers"):
                if getattr(self, key) is not None:
                    raise ValueError(f"{key} goes with address")
        elif self.type in ("uint8", "int8", "bool", "datetime"):
            raise ValueError(f"a Modbus register cannot hold a {self.type}")
        elif (self.type == "string") != (self.registers is not None):
            raise ValueError('type = "string" and its number of registers go together')
        if self.node is not None and not re.fullmatch(r"s=.+|i=([0-9]{1,9}|[0-9]*\{tag\}[0-9]*)", self.node):
            raise ValueError(
                'node should be "s=Name" or "i=27"; the namespace is given by its URI in [opcua]'
            )
        codes = [code for each in self.codes.values() for code in each]
        if len(set(codes)) < len(codes):
            raise ValueError("codes: one code has two meanings")
        if any(isinstance(code, str) != (self.type == "string") for code in codes):
            raise ValueError('codes: texts go with type = "string", and numbers with the other types')
        return self

    @property
    def name(self) -> str:
        return str(self.point or self.node or self.address)

    @property
    def largest(self) -> float:
        """The largest value that it can hold, in our unit. A scale factor lifts a SunSpec point's bound."""
        return INTEGER_RANGES[self.type][1] * abs(self.scale) if self.type in INTEGER_RANGES else math.inf

    def meaning(self, raw: Value, factor: float = 1) -> Value:
        """Convert a raw value to our unit or a code's name. `factor` is the SunSpec scale factor's 10**n."""
        if raw is None or raw in self.no_value:
            return None
        if self.codes:
            return next((name for name, codes in self.codes.items() if raw in codes), None)
        if isinstance(raw, str):
            return raw
        value = raw * factor * self.scale
        return value + 0.0 if math.isfinite(value) else None

    def raw(self, value: Value, factor: float = 1) -> Value:
        """The reverse of `meaning`."""
        if isinstance(value, str):
            return self.codes.get(value, [None])[0] if self.codes else value
        return None if value is None else round(value / self.scale / factor, 6) + 0.0


class Term(Point):
    """One of the points that are added up to give a quantity."""

    optional: StrictBool = False
    """It counts as zero where the device lacks it or has no value for it, as an unused string does."""

    @model_validator(mode="after")
    def _is_a_number(self) -> Self:
        if self.codes or self.type == "string":
            raise ValueError("only numbers can be added up")
        return self


class PointSource(Point):
    """Where a quantity is read: at one point, or as the sum of several."""

    sum: Annotated[tuple[Term, ...], Field(max_length=32)] = ()
    when: str | None = None
    """The variant of the device that this is for."""

    @model_validator(mode="after")
    def _is_in_one_place(self) -> Self:
        if not self.sum:
            return self._checked()
        if others := sorted(self.model_fields_set - {"sum", "when"}):
            raise ValueError(f"{others[0]} goes with each point of the sum, not beside it")
        return self

    @property
    def points(self) -> tuple[Point, ...]:
        return self.sum or (self,)

    def can_hold(self, power_kw: float) -> bool:
        """Whether its registers are wide enough for the power of a device with this rating."""
        return sum(point.largest for point in self.points) >= ABOVE_RATING * power_kw


class Condition(Point):
    """A point that tells variants of a device apart. With no test, it holds if the point has a value."""

    between: tuple[float, float] | None = None
    starts_with: Annotated[str, Field(min_length=1, max_length=32)] | None = None

    @model_validator(mode="after")
    def _has_one_test(self) -> Self:
        if self.codes or (self.between and self.starts_with):
            raise ValueError("test a number with between, or a text with starts_with")
        if self.between and self.between[0] > self.between[1]:
            raise ValueError("between takes the lowest value first")
        return self

    def holds(self, value: Value) -> bool:
        if self.between:
            return isinstance(value, float) and self.between[0] <= value <= self.between[1]
        if self.starts_with:
            return isinstance(value, str) and value.casefold().startswith(self.starts_with.casefold())
        return value is not None


def whole(raw: float, data_type: str) -> int:
    """The nearest value of an integer type that is no further from zero, so a setpoint never grows."""
    low, high = INTEGER_RANGES[data_type]
    return max(low, min(high, int(raw)))


def _step_value(given: object) -> object:
    if isinstance(given, dict) and set(given) != set(MODES):
        raise ValueError("give a value for each of charge, hold and discharge, so that none is left over")
    for each in given.values() if isinstance(given, dict) else [given]:
        if isinstance(each, str) and each not in VARIABLES:
            hint = suggestion(each, VARIABLES) or f"; use a number or one of {', '.join(VARIABLES)}"
            raise ValueError(f"unknown value {each!r:.60}{hint}")
        if not isinstance(each, str | int | float):
            raise ValueError("should be a number, a name such as setpoint_kw, or one of those for each mode")
    return given


class Step(Point):
    """One value to write."""

    value: Annotated[float | str | dict[str, float | str], BeforeValidator(_step_value)]
    stored: StrictBool = False
    """The value is stored in flash, so it is written only on change, and within the daily budget."""
    verify: StrictBool = True
    """It can be read back."""
    read_back: Point | None = None
    """Where the device shows it, if not where it is written."""
    at_most: Annotated[float, Field(gt=0, strict=True)] | None = None
    """The largest value that the device takes here, in our unit. A larger one is lowered to it."""
    switch: StrictBool = False
    """It turns the device on and off. So it is written first for a pause, and last otherwise."""
    by_hand: StrictBool = False
    """The installer must set it in the device. It is read and checked, and never written."""

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if self.table == "input" or self.type in ("string", "datetime") or self.codes:
            raise ValueError("only numbers can be written, and on Modbus only to holding registers")
        if not self.verify and (self.read_back or self.by_hand):
            raise ValueError("verify = false goes with neither read_back nor by_hand")
        if self.switch and (not isinstance(self.value, dict) or self.uses(*VARIABLES)):
            raise ValueError("a switch needs a number for each of charge, hold and discharge")
        if self.by_hand and (self.stored or not isinstance(self.value, float)):
            raise ValueError("by_hand needs a number as its value, and is not stored")
        return self

    def value_in(self, mode: str) -> float | str:
        return self.value[mode] if isinstance(self.value, dict) else self.value

    def uses(self, *variables: str) -> bool:
        return any(self.value_in(mode) in variables for mode in MODES)


class ProfileControl(Model):
    """One way to command a device."""

    when: str | None = None
    """The variant of the device that this is for."""
    on_silence: Literal["failsafe", "preset", "release", "keeps"]
    """What applies when commands stop: our failsafe value, a preset, no limit, or the last setpoint."""
    own_timeout_s: Annotated[float, Field(gt=0, le=3600)] | None = None
    """The device's timer, where it is not written."""
    reads_restart_timer: StrictBool = False
    keep_alive_s: Annotated[float, Field(ge=1, le=FAILSAFE_TIMEOUT_S / 2)] = 20
    write_every_s: Seconds = 0
    write_gap_s: Annotated[float, Field(ge=0, le=10, strict=True)] = 0
    """The least time between single writes. Even a reduction waits for it."""
    min_a: Annotated[float, Field(ge=0, le=1000, strict=True)] = 0
    """The least current that a charger takes. A setpoint or failsafe below it is a pause."""
    flash_writes_per_day: Annotated[int, Field(ge=10, le=10_000)] | None = None
    repeat_arm: StrictBool = False
    arm: Annotated[tuple[Step, ...], Field(max_length=20)] = ()
    command: Annotated[tuple[Step, ...], Field(min_length=1, max_length=20)]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not any(step.uses(*SETPOINTS) for step in self.command):
            raise ValueError(f"command writes none of {', '.join(SETPOINTS)}")
        if any(step.uses(*SETPOINTS) or isinstance(step.value, dict) for step in self.arm):
            raise ValueError("what depends on the setpoint belongs in command, not in arm")
        if any(step.stored for step in self.steps) != (self.flash_writes_per_day is not None):
            raise ValueError("stored steps and flash_writes_per_day go together")
        timers = self.uses("timeout_s") + (self.own_timeout_s is not None)
        if timers != (self.on_silence != "keeps"):
            raise ValueError(
                'a device with a timer needs either a step that writes "timeout_s" or own_timeout_s; '
                'one with on_silence = "keeps" has neither'
            )
        if self.own_timeout_s and self.keep_alive_s > self.own_timeout_s / 2:
            raise ValueError("keep_alive_s must be at most half of own_timeout_s")
        if self.write_every_s > self.keep_alive_s:
            raise ValueError("write_every_s must not be above keep_alive_s")
        if any(step.by_hand for step in self.command):
            raise ValueError("a step that is set by hand belongs in arm")
        if self.write_gap_s and (self.flash_writes_per_day or self.write_gap_s > self.keep_alive_s):
            raise ValueError("write_gap_s must not be above keep_alive_s, and does not go with stored steps")
        if timers and all(step.stored for step in self.command):
            raise ValueError("a timer cannot be fed by a command that is written only on change")
        return self

    @property
    def steps(self) -> tuple[Step, ...]:
        return self.arm + self.command

    def uses(self, *variables: str) -> bool:
        return any(step.uses(*variables) for step in self.steps)


class Modbus(Model):
    """A profile's `[modbus]` table: how the device encodes values, and which requests it accepts."""

    unit: Unit = 1
    """The unit id to use if the url has none."""
    table: Table = "holding"
    word_order: Order = "high-first"
    byte_order: Order = "high-first"
    max_registers: Annotated[int, Field(ge=1, le=125)] = 125
    max_gap: Annotated[int, Field(ge=0, le=123)] = 0
    """How many unwanted registers a request may span."""
    write_function: Literal[6, 16] = 16
    join_writes: StrictBool = False
    """Steps on consecutive registers go in one request, and so take effect together."""
    read_every_s: Seconds = 0
    request_gap_s: Annotated[float, Field(ge=0, le=1)] = 0
    read_gap_s: Annotated[float, Field(ge=0, le=2)] = 0
    """The least time between two read requests to this device. Others on its connection do not wait."""
    connect_delay_s: Annotated[float, Field(ge=0, le=10)] = 0
    simulated_models: tuple[int, ...] = ()
    """The SunSpec models that the simulator serves; by default all that the profile names."""
    simulated_variants: tuple[str, ...] = ()
    """The variants whose conditions the simulator meets."""


class OpcUa(Model):
    """A profile's `[opcua]` table: the namespace URI of the device's nodes."""

    namespace: Annotated[str, Field(min_length=1)]
    max_per_request: Annotated[int, Field(ge=1, le=10_000)] = 500
    """The most nodes in one request, for a server that does not state its limits."""


class Profile(Model):
    """A profile file: how to read and command one model of device."""

    title: Annotated[str, Field(min_length=1, max_length=200)]
    kind: Kind
    sources: tuple[str, ...] = ()
    unverified: tuple[str, ...] = ()
    timeout_s: Annotated[float, Field(ge=0.1, le=30)] = 2
    modbus: Modbus | None = None
    opcua: OpcUa | None = None
    ocpp: StationProfile | None = None
    variants: Annotated[dict[str, _OneOrMore[Condition]], Field(max_length=20)] = Field(default_factory=dict)
    """By name, the conditions that must all hold. They are read from the device on connecting."""
    read: dict[str, _OneOrMore[PointSource]] = Field(default_factory=dict)
    """By quantity, best first."""
    control: Annotated[tuple[ProfileControl, ...], BeforeValidator(_listed), Field(max_length=9)] = ()
    """The ways to command it, best first."""
    charge_without_soc: StrictBool = False
    """A battery that has no state of charge while it is empty or idle. It may then charge, and no more."""

    @property
    def protocol(self) -> Protocol:
        return "modbus" if self.modbus else "opcua" if self.opcua else "ocpp"

    def points(self) -> Iterator[tuple[str, Point]]:
        """Every point, with its place in the file."""
        for name, conditions in self.variants.items():
            yield from ((f"variants.{name}", condition) for condition in conditions)
        for quantity, sources in self.read.items():
            yield from ((f"read.{quantity}", point) for source in sources for point in source.points)
        for n, control in enumerate(self.control):
            for key, steps in (("arm", control.arm), ("command", control.command)):
                for i, step in enumerate(steps):
                    yield f"control[{n}].{key}[{i}]", step
                    if step.read_back:
                        yield f"control[{n}].{key}[{i}].read_back", step.read_back
