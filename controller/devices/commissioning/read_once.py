"""`wattyard check --devices`: read each device once and report what looks wrong. Nothing is written."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from controller.clock import Clock, SteppedClock
from controller.devices.client import DeviceClient
from controller.devices.commissioning.failsafe_warnings import failsafe_as_written
from controller.devices.device import Device, Profiles
from controller.devices.fleet import Fleet
from controller.devices.modbus.connection import LinkError, ModbusConnection, NoConnectionError
from controller.devices.modbus.link import ModbusLink
from controller.devices.modbus.registers import Located
from controller.devices.profiles.points import Value
from controller.devices.profiles.schema import Modbus, ProfileControl
from controller.devices.quantities import Reading, number
from controller.devices.readings import ChargerReading, ChargerState, MeterReading, Readings
from controller.site.model import GRID, Site
from controller.wiring import LINES

USUAL_UNITS = (1, 2, 3, 0, 100, 126, 200, 240, 247, 255)  # Makers' default Modbus unit ids.
_PROBE_TIMEOUT_S = 1.0  # Short, because up to ten unit ids are tried in turn.
_NOISE_KW = 0.5  # A smaller power says nothing about a meter's sign.
_SURVEY_S = 120  # The longest wait for all devices' first answers.
_FRESH_S = 0.5
"""Sampling and publishing at this interval each give a value within one control cycle."""
_LIFE_H = 30 * 8760  # No energy register holds more than 30 years at full power.


@dataclass(frozen=True, slots=True)
class DeviceReport:
    """One device's reading or fault, with hints for the installer."""

    device: Device
    reading: Reading | None
    trouble: str | None
    control: ProfileControl | None
    hints: tuple[str, ...]
    facts: tuple[str, ...] = ()
    """What an OCPP station says of itself."""


async def survey(
    site: Site, profiles: Profiles, state_dir: Path, of_stations: Sequence[DeviceReport] = ()
) -> list[DeviceReport]:
    """Ask the devices that we dial. OCPP stations dial us, and their reports are passed in."""
    dialled = tuple(group for group in site.charger_groups if group.url is not None)
    # The clock stands still, so that no reading goes stale while we wait for a slow device.
    clock = SteppedClock(0)
    async with Fleet(
        site.model_copy(update={"charger_groups": dialled}), profiles, clock, state_dir, dry_run=True
    ) as fleet:
        await fleet.ready(_SURVEY_S)
        readings, troubles = fleet.latest(), fleet.troubles()
    chargers = {
        each.device.id: each.reading for each in of_stations if isinstance(each.reading, ChargerReading)
    }
    readings = replace(readings, chargers={**readings.chargers, **chargers})
    clients = list(fleet.clients.values())
    modbus: dict[str, list[DeviceClient]] = {}
    for client in clients:
        if client.device.profile.modbus:
            modbus.setdefault(client.device.address.endpoint, []).append(client)
    probed = await asyncio.gather(*(_probe(group, clock, state_dir) for group in modbus.values()))
    wire_hints = {id_: hint for hints in probed for id_, hint in hints.items()}
    findings = []
    for client in clients:
        id_ = client.device.id
        hints = (
            [wire_hints[id_]]
            if id_ in wire_hints
            else [*_sign_hints(client, site, readings), *_setting_hints(client)]
        )
        trouble = troubles[id_].detail if id_ in troubles else None if client.reading else "no answer"
        if client.warning and troubles.get(id_) is client.warning:
            hints, trouble = [*hints, client.warning.detail], None
        control = client.commands.control if client.commands else None
        findings.append(DeviceReport(client.device, client.reading, trouble, control, tuple(hints)))
    return [*findings, *of_stations]


async def _probe(clients: list[DeviceClient], clock: Clock, state_dir: Path) -> dict[str, str]:
    """Look for a wrong unit id or word order where a device gave no reading, or an implausible one."""
    connection = ModbusConnection([client.device for client in clients])
    taken = {client.device.unit for client in clients}
    hints: dict[str, str] = {}
    try:
        for client in clients:
            device = client.device
            if client.values and _implausible(device, client.values):
                hint = await _other_order(ModbusLink(client, connection, clock, lockstep=False), device)
            elif not client.values:
                hint = await _other_unit(device, taken, connection, clock, state_dir)
            else:
                continue
            hints |= {device.id: hint} if hint else {}
    except NoConnectionError:
        pass
    finally:
        connection.close()
    return hints


async def _other_unit(
    device: Device, taken: set[int], connection: ModbusConnection, clock: Clock, state_dir: Path
) -> str | None:
    brief = device.connection.model_copy(update={"timeout_s": min(device.timeout_s, _PROBE_TIMEOUT_S)})
    for unit in dict.fromkeys([(device.profile.modbus or Modbus()).unit, *USUAL_UNITS]):
        # In Modbus RTU, unit id 0 is a broadcast.
        if unit not in taken and (unit or not device.address.is_rtu):
            other = replace(device, address=replace(device.address, unit=unit), connection=brief)
            try:
                await ModbusLink(
                    DeviceClient(other, clock, state_dir), connection, clock, lockstep=False
                ).snapshot()
            except NoConnectionError:
                raise
            except LinkError:
                continue
            return f'wrong unit id? Unit id {unit} answers like this device: try url = "{other.address.url}"'
    if device.address.is_rtu:
        return "no usual unit id answers like this device: check the baud rate, the parity, and wires A and B"
    return (
        "wrong unit id or profile? The port is open, but none of the usual unit ids answers like this device"
    )


async def _other_order(link: ModbusLink, device: Device) -> str | None:
    try:
        layout, image = await link.snapshot()
    except LinkError:
        return None

    def count_implausible(swap_words: bool, swap_bytes: bool) -> int:
        def swapped(source: Located) -> Located:
            registers = (
                replace(
                    each, swap_words=each.swap_words ^ swap_words, swap_bytes=each.swap_bytes ^ swap_bytes
                )
                for each in source.registers
            )
            return replace(source, registers=tuple(registers))

        return len(
            _implausible(
                device, {name: swapped(each).read(image) for name, each in layout.quantities.items()}
            )
        )

    # On a tie, `min` keeps the profile's own order.
    swap_words, swap_bytes = min(
        product((False, True), repeat=2), key=lambda swaps: count_implausible(*swaps)
    )
    if layout.models or not (swap_words or swap_bytes):
        return None
    modbus = device.profile.modbus or Modbus()
    other = {"high-first": "low-first", "low-first": "high-first"}
    settings = [f'word_order = "{other[modbus.word_order]}"'] * swap_words
    settings += [f'byte_order = "{other[modbus.byte_order]}"'] * swap_bytes
    return (
        f"wrong {'word' if swap_words else 'byte'} order? "
        f"Its values make sense with {' and '.join(settings)}: "
        "set that in a copy of its profile, or change the order in the device"
    )


def _implausible(device: Device, values: Mapping[str, Value]) -> list[str]:
    """List the quantities that are unknown or implausible. Floats in the wrong order are huge or tiny."""
    volts = device.phase_voltage_v
    largest = {"kw": device.absurd_kw, "a": device.absurd_kw * 1000 / volts, "percent": 100, "v": 2000}
    largest["kwh"] = device.rated_kw * _LIFE_H
    odd = []
    for name, value in values.items():
        if not isinstance(value, float):
            is_likely = value is not None
        elif name.startswith("voltage_l"):
            is_likely = value == 0 or 0.75 * volts < value < 1.25 * volts
        else:
            is_likely = value == 0 or 1e-7 < abs(value) <= largest.get(name.rpartition("_")[2], 1e10)
        odd += [] if is_likely else [name]
    return odd


def _sign_hints(client: DeviceClient, site: Site, readings: Readings) -> Iterator[str]:
    device, reading = client.device, client.reading
    remedy = "remove reverse_power" if device.connection.reverse_power else "set reverse_power = true"
    if isinstance(reading, MeterReading):
        least_kw = _least_flow_kw(device.id, site, readings)
        if least_kw is not None and reading.power_kw < least_kw - _NOISE_KW - 0.1 * abs(least_kw):
            flow = (
                f"at least {least_kw:.1f} kW is being drawn"
                if least_kw > 0
                else "nothing here feeds that much"
            )
            if reading.power_kw < -_NOISE_KW:
                yield f"reversed sign? It reads {reading.power_kw:.1f} kW, but {flow}: {remedy}"
                return
            yield f"it reads only {reading.power_kw:.1f} kW, but {flow}: check its current transformers"
        feeders: list[Reading] = (
            [*readings.generators.values(), *readings.batteries.values()] if device.id == GRID else []
        )
        if least_kw is not None and least_kw >= 0 and all(abs(each.power_kw) < _NOISE_KW for each in feeders):
            for line, power_kw in zip(LINES, reading.powers_kw or (), strict=False):
                if power_kw < -_NOISE_KW:
                    yield f"reversed sign on {line}? It reads {power_kw:.1f} kW there: check that transformer"
    elif reading and reading.power_kw < -max(_NOISE_KW, 0.03 * device.rated_kw):
        if device.kind == "generator":
            yield f"reversed sign? A generator's power should be positive: {remedy}"
        elif isinstance(reading, ChargerReading) and reading.state == ChargerState.CHARGING:
            yield f"reversed sign? It says that it is charging, so its power should be positive: {remedy}"


def _least_flow_kw(meter_id: str, site: Site, readings: Readings) -> float | None:
    """A lower bound on a meter's power: the sum of the devices behind it. Other loads only add to it."""
    total_kw = 0.0
    for charger in site.chargers.values():
        if meter_id == GRID or meter_id in (each.id for each in site.circuits_above(charger.circuit)):
            reading = readings.chargers.get(charger.id)
            is_charging = reading and reading.state == ChargerState.CHARGING
            power_kw = reading.power_kw if reading else -charger.max_discharge_kw
            total_kw += abs(power_kw) if is_charging else power_kw
    if meter_id == GRID:
        if len(readings.generators) + len(readings.batteries) < len(site.generators) + len(site.batteries):
            return None
        total_kw += sum(each.power_kw for each in readings.batteries.values())
        total_kw -= sum(abs(each.power_kw) for each in readings.generators.values())
    return total_kw


def _setting_hints(client: DeviceClient) -> Iterator[str]:
    device, values = client.device, client.values
    odd = [name for name in _implausible(device, values) if values[name] is not None]
    if odd and device.kind == "meter":
        shown = ", ".join(f"{name} = {values[name]:.4g}" for name in odd[:3])
        yield f"unlikely values ({shown}): check the profile, and grid.phase_voltage_v"
    rated_kw = number(values, "rated_kw", 0.001, 1e9)
    if rated_kw and device.kind == "generator" and abs(rated_kw - device.output_kw) > 0.05 * device.output_kw:
        key = " in ac_limit_kw" * (device.output_kw != device.rated_kw)
        yield f"it is rated {rated_kw:g} kW, but the site file says {device.output_kw:g} kW{key}"
    preset_a, failsafe_a = number(values, "preset_a", 0, 1e4), device.failsafe_kw / device.kw_per_a
    if preset_a is not None and preset_a > failsafe_a + 0.1:
        key = failsafe_as_written(device).split()[0]
        enough = f"{preset_a:g}" if key == "failsafe_a" else f"{preset_a * device.kw_per_a:.2f}"
        yield (
            f"left alone it offers {preset_a:g} A, but {key} allows {failsafe_a:.1f} A: "
            f"lower its safe current, or set {key} = {enough}"
        )
    asked_s = device.connection.sampling_interval_s or 0
    if client.delay_s > 2 * max(asked_s, _FRESH_S) and not client.warning:
        yield f"its server grants only slow updates, so its values can be {client.delay_s:g} s old"
    if device.battery_id and client.reading and "pv_kw" not in values:
        yield (
            f'if "{device.battery_id}" is behind this inverter, its power counts twice: '
            "give a copy of the profile a source for pv_kw"
        )
    if client.commands and client.reading:
        steps = enumerate(client.commands.control.steps)
        unreadable = [step for n, step in steps if step.verify and client.echoes.get(n) is None]
        if names := [step.name.replace("{tag}", device.tag) for step in unreadable]:
            yield f"it shows no value for {', '.join(names)}, which must be written: see that it has them"
