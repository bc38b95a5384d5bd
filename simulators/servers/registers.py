"""The registers of the simulated Modbus devices at one endpoint."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import log10

from controller.devices.modbus import sunspec
from controller.devices.modbus.registers import Cell, Register, blocks_for, locate_controls, locate_quantities
from controller.devices.quantities import Values
from controller.devices.schema import INTEGER_RANGES, Control, Modbus, Point, Value
from simulators.servers.device import ABSURD_KW, SimulatedDevice, raw_of

_COMMON_MODEL = 1
_FINEST_FACTOR = -2


@dataclass(slots=True)
class _Map:
    """Where one device's values are."""

    simulated: SimulatedDevice
    quantities: list[tuple[str, Register]]
    controls: list[tuple[Control, list[Register]]]
    shown: Values | None = None
    reboots: int = 0


class RegisterBank:
    def __init__(self, devices: Sequence[SimulatedDevice]) -> None:
        self.image: dict[Cell, int] = {}
        self.units: dict[int, list[SimulatedDevice]] = {}
        self.writable: set[Cell] = set()
        self.write_only: set[Cell] = set()
        self._maps: list[_Map] = []
        chains = {
            unit: self._lay_out_models(unit, [each for each in devices if each.device.unit == unit])
            for unit in {each.device.unit for each in devices}
        }
        for simulated in devices:
            self._add(simulated, chains[simulated.device.unit])

    def refresh(self) -> None:
        for each in self._maps:
            if each.reboots != each.simulated.reboots:
                each.reboots = each.simulated.reboots
                self._clear_steps(each)
            if each.shown is not each.simulated.values:
                each.shown = each.simulated.values
                self._show(each.quantities, each.shown)

    def write(self, cells: Sequence[Cell], words: Sequence[int]) -> None:
        self.image.update(zip(cells, words, strict=True))
        for each in self._maps:
            for control, registers in each.controls:
                touched = [n for n, register in enumerate(registers) if register.cells[0] in cells]
                if touched:
                    held = [register.read(self.image) for register in registers]
                    each.simulated.was_written(control, held, commanded=touched[-1] >= len(control.arm))

    def _add(self, simulated: SimulatedDevice, models: dict[int, sunspec.Place]) -> None:
        device = simulated.device
        modbus = device.profile.modbus or Modbus()
        models = {model: models[model] for model in _models_of(simulated)}
        located = locate_quantities(device.profile, device.unit, models)
        quantities = [
            (quantity, register) for quantity, registers in located.items() for register in registers
        ]
        controls = locate_controls(device.profile, device.unit, models)
        for control, registers in controls:
            for step, register in zip(control.steps, registers, strict=True):
                self.writable.update(register.cells)
                self.write_only.update(() if step.verify or step.point else register.cells)
        every = [register for _, register in quantities] + [each for _, steps in controls for each in steps]
        # Between the registers that a profile names lie others, which read as zero here.
        for block in blocks_for(every, modbus.model_copy(update={"max_registers": 125})):
            for address in range(block.address, block.address + block.count):
                self.image.setdefault((block.unit, block.table, address), 0)
        for register in every:
            if register.factor_address is not None:
                is_watts = abs(register.point.scale) < 1
                self._set_factor(register, 0 if is_watts else _FINEST_FACTOR)
        for unit in {device.unit, *(register.unit for register in every)}:
            self.units.setdefault(unit, []).append(simulated)
        self._maps.append(_Map(simulated, quantities, controls))
        self._clear_steps(self._maps[-1])

    def _lay_out_models(self, unit: int, devices: list[SimulatedDevice]) -> dict[int, sunspec.Place]:
        """A SunSpec chain in which no point is implemented yet, apart from the nameplate."""
        models = sorted({model for each in devices for model in _models_of(each)})
        if not models:
            return {}
        device = devices[0].device
        nameplate: dict[str, Value] = {
            "Mn": "Wattyard",
            "Md": device.connection.profile,
            "SN": device.id,
            "DA": unit,
        }
        words, places = list(sunspec.MARKER), {}
        for model in dict.fromkeys([_COMMON_MODEL, *models]):
            definitions = sunspec.definitions(model)
            length = sum(each.size for each in definitions.values())
            places[model] = sunspec.Place(sunspec.BASES[0] + len(words), length)
            given: dict[str, Value] = {"ID": model, "L": length - 2, "N": sunspec.REPEATS}
            given |= nameplate if model == _COMMON_MODEL else {}
            for name, each in definitions.items():
                data_type = "string" if each.type in ("eui48", "ipv6addr") else each.type
                blank = Register(Point.model_construct(), unit, "holding", 0, each.size, data_type)
                words += blank.encode(given.get(name, 0 if each.is_counter else None))
        words += [sunspec.END, 0]
        self.image |= {
            (unit, "holding", address): word for address, word in enumerate(words, sunspec.BASES[0])
        }
        return places

    def _clear_steps(self, device: _Map) -> None:
        for _, registers in device.controls:
            for register in registers:
                self.image |= dict.fromkeys(register.cells, 0)

    def _show(self, quantities: Iterable[tuple[str, Register]], values: Values) -> None:
        shown = []
        for quantity, register in quantities:
            value = values.get(quantity)
            if value == ABSURD_KW and quantity.endswith("_kw") and register.type in INTEGER_RANGES:
                value = None
            shown.append((register, value))
            # As in real inverters, a scale factor changes when a value no longer fits.
            if register.factor_address is not None and isinstance(value, float | int):
                largest = INTEGER_RANGES[register.type][1] - 1
                while abs(value / register.point.scale) > largest * (
                    factor := register.factor(self.image) or 1e10
                ):
                    self._set_factor(register, round(log10(factor)) + 1)
        for register, value in shown:
            raw = raw_of(register.point, value, register.factor(self.image) or 1)
            raw = round(raw) if isinstance(raw, float) and register.type in INTEGER_RANGES else raw
            self.image.update(zip(register.cells, register.encode(raw), strict=True))

    def _set_factor(self, register: Register, exponent: int) -> None:
        self.image[register.unit, register.table, register.factor_address or 0] = exponent & 0xFFFF


def _models_of(simulated: SimulatedDevice) -> Iterable[int]:
    profile = simulated.device.profile
    named = {model for _, point in profile.points() for model in point.models}
    return (profile.modbus and profile.modbus.simulated_models) or named
