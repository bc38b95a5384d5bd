"""Read one Modbus address with each profile in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from controller.clock import SteppedClock
from controller.devices.client import DeviceClient
from controller.devices.commissioning.identify.candidates import device_for
from controller.devices.commissioning.identify.evidence import (
    Fit,
    Identification,
    UnreachableError,
    ranked,
    score_of,
)
from controller.devices.device import Device
from controller.devices.modbus import sunspec
from controller.devices.modbus.connection import (
    LinkError,
    ModbusConnection,
    ModbusRefusedError,
    NoConnectionError,
    SilenceError,
)
from controller.devices.modbus.link import ModbusLink
from controller.devices.modbus.registers import Block, Register, locate
from controller.devices.profiles.points import Point
from controller.devices.profiles.schema import REQUIRED, Modbus, Profile
from controller.site.connection import Address

_NO_SUCH_UNIT = (10, 11)  # The Modbus exceptions with which a gateway says that a unit id does not answer.
_UNUSED_ADDRESS = 64_999
_SUNSPEC_SCORE = 4  # A device that lists a SunSpec model says what it is. That outweighs a few values.


class _Reader(ModbusConnection):
    """A connection that asks for each block once, and only of the unit ids in `units`."""

    def __init__(self, devices: Sequence[Device], timeout_s: float, *, paced: bool) -> None:
        super().__init__(devices, paced=paced)
        self.units: set[int] = set()
        self.answers: dict[Block, list[int] | LinkError] = {}
        self._patience_s = timeout_s

    async def read(self, block: Block, timeout_s: float) -> list[int]:
        if block.unit not in self.units:
            raise ModbusRefusedError(_NO_SUCH_UNIT[0])
        if block not in self.answers:
            try:
                self.answers[block] = await super().read(block, self._patience_s)
            except NoConnectionError as error:
                raise UnreachableError(str(error)) from None
            except LinkError as error:
                self.answers[block] = error
        if isinstance(answer := self.answers[block], LinkError):
            raise answer
        return answer

    @property
    def codes(self) -> set[int]:
        """The Modbus exceptions that came."""
        return {each.code for each in self.answers.values() if isinstance(each, ModbusRefusedError)}

    @property
    def has_answered(self) -> bool:
        has_values = any(isinstance(each, list) for each in self.answers.values())
        return has_values or bool(self.codes - set(_NO_SUCH_UNIT))


async def identify_modbus(
    url: str, profiles: Mapping[str, Profile], timeout_s: float, *, paced: bool = True
) -> Identification:
    """A url without a unit id means each profile's own default, as it does in a site file."""
    devices = {name: device_for(each, url) for name, each in profiles.items() if each.modbus}
    if not devices:
        return Identification([], [])
    reader = _Reader(list(devices.values()), timeout_s, paced=paced)
    fits, notes = [], []
    try:
        for name, device in devices.items():
            # A profile's further unit ids are read only where the url is that profile's usual address.
            modbus = device.profile.modbus or Modbus()
            further = {modbus.unit_of(each, device.unit) for _, each in device.profile.points()} - {
                device.unit
            }
            is_usual = device.unit == modbus.unit
            needs_further = _needs_further_units(device)
            reader.units = {device.unit} | (
                further if needs_further and (is_usual or len(devices) == 1) else set()
            )
            if fit := await _fit(name, device, reader, paced=paced):
                fits.append(fit)
            elif needs_further and not further <= reader.units:
                units = " and ".join(map(str, sorted(further)))
                notes.append(
                    f"{name} was not tried, since it also reads unit id {units}. Add --profile {name}"
                )
        if not reader.has_answered:
            raise UnreachableError(_silence(url, reader))
        if nameplate := await _nameplate(fits, reader):
            fits = [_with_maker(each, nameplate) for each in fits]
    finally:
        reader.close()
    fits = ranked(fits)
    notes = notes if all(each.is_weak for each in fits) else []
    return Identification(fits, [f"Its SunSpec nameplate says: {nameplate}"] * bool(nameplate) + notes)


def _needs_further_units(device: Device) -> bool:
    """Whether a quantity that every reading needs is only at another unit id than the device's own."""
    modbus = device.profile.modbus or Modbus()
    return any(
        all(
            modbus.unit_of(point, device.unit) != device.unit for source in sources for point in source.points
        )
        for name, sources in device.profile.read.items()
        if name in REQUIRED[device.kind]
    )


async def _fit(name: str, device: Device, reader: _Reader, *, paced: bool) -> Fit | None:
    clock = SteppedClock(0)
    # The client stores nothing until it is commanded, so it needs no state directory.
    link = ModbusLink(DeviceClient(device, clock, Path()), reader, clock, lockstep=not paced)
    try:
        layout, image = await link.snapshot()
    except LinkError:
        return None
    values = {quantity: source.read(image) for quantity, source in layout.quantities.items()}
    if (score := score_of(device, values)) is None:
        return None
    registers = [each for source in layout.quantities.values() for each in source.registers]
    refused = sum(not each.is_in(image) for each in (*registers, *layout.echoes.values()))
    score -= refused
    if score <= 0 and not layout.models and (refused or not await _refuses_others(registers[0], reader)):
        return None
    if layout.models:
        is_commandable = layout.control is not None
        score += _SUNSPEC_SCORE * (1 + is_commandable)
    power = layout.quantities.get("power_kw")
    place = frozenset(each.cells[0] for each in power.registers) if power else frozenset()
    return Fit(name, device, values, score, place)


async def _refuses_others(register: Register, reader: _Reader) -> bool:
    """Whether the device refuses a register that no profile uses. If so, even an answer of zero is a sign."""
    try:
        await reader.read(Block(register.unit, register.table, _UNUSED_ADDRESS, 1), 0)
    except LinkError:
        return True
    return False


async def _nameplate(fits: Sequence[Fit], reader: _Reader) -> str:
    """The maker and model in a SunSpec device's common model, or nothing."""
    units = [fit.device.unit for fit in fits if any(point.point for _, point in fit.device.profile.points())]
    if not units:
        return ""
    unit = units[0]
    reader.units = {unit}

    async def read(address: int, count: int) -> list[int] | None:
        try:
            return await reader.read(Block(unit, "holding", address, count), 0)
        except LinkError:
            return None

    models = sunspec.merged(await sunspec.discover(read))
    texts = []
    for name in ("Mn", "Md"):
        for register in locate(Point(models=(sunspec.COMMON_MODEL,), point=name), Modbus(), unit, models):
            words = await read(register.address, register.size)
            texts += [str(text)] if words and (text := register.decode(words)) else []
    return " ".join(texts)


def _with_maker(fit: Fit, nameplate: str) -> Fit:
    """A profile whose title names the device's maker goes before a general one."""
    maker = nameplate.split()[0].casefold()
    is_named = maker in fit.device.profile.title.casefold().replace("(", " ").split()
    return replace(fit, score=2 * fit.score) if is_named else fit


def _silence(url: str, reader: _Reader) -> str:
    unit = Address.parse(url).unit
    asked = (
        "none of the profiles' default unit ids answers"
        if unit is None
        else f"unit id {unit} does not answer"
    )
    other = next((each for each in reader.answers.values() if type(each) is LinkError), None)
    if other:
        return f"{asked}: {other}"
    is_silent = any(isinstance(each, SilenceError) for each in reader.answers.values())
    advice = ", the line's settings, and whether the device needs a longer --timeout" if is_silent else ""
    return f"{asked}; check the unit id in the device's settings{advice}"
