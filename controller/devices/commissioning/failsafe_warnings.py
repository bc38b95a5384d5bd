"""Warnings for the installer about devices' failsafes, profiles and OPC UA security."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from controller.devices.device import Device, by_endpoint
from controller.devices.opcua.certificates import Keyring
from controller.devices.profiles.points import INTEGER_RANGES
from controller.devices.profiles.schema import ProfileControl
from controller.site.equipment import ChargerGroup, Generator

EXPIRY_NOTICE = timedelta(days=60)  # Time for an operator to renew a server's certificate.
_CORRECTED = {
    "KEBA KeContact P30 and P40": "which cannot pause a P30: use keba-kecontact",
    "Victron GX with three-phase ESS, under external control": (
        "whose power wraps around above 32 kW: copy victron-ess again"
    ),
    "SunSpec storage through model 124, as Fronius reads it": (
        "which misreads a Verto Plus: copy sunspec-storage-124 again"
    ),
    "SunSpec inverter (models 701, 101-103 or 111-113; limited through 704 or 123)": (
        "which writes what SMA forbids, and counts a hybrid's battery twice: copy sunspec-inverter again"
    ),
}
"""Built-in profiles that had a fault, by title. A user's copy without variants still has that fault."""


def failsafe_as_written(device: Device) -> str:
    """The failsafe under the key that the site file uses for it, such as "failsafe_a of 6"."""
    connection = device.connection
    if isinstance(connection, ChargerGroup) and connection.failsafe_a is not None:
        return f"failsafe_a of {connection.failsafe_a:g}"
    return f"failsafe_kw of {device.failsafe_kw:g}"


def left_alone(device: Device, control: ProfileControl) -> str | None:
    """Describe what is unsafe about this device and control if the controller stops. None if nothing is."""
    match control.on_silence:
        case "preset":
            return (
                "falls back to a value that is set in the device itself; "
                f"the limits hold only if that is no more than its {failsafe_as_written(device)}"
            )
        case "keeps" if not (device.kind == "generator" and device.may_run_free):
            return "does not fail safe: it has no timer, and keeps its last setpoint if the controller dies"
        case "release" if device.kind == "generator" and not device.may_run_free:
            return "does not fail safe: its timer could only lift the limit, so it keeps its last one instead"
        case "release" if not device.may_run_free:
            return "does not fail safe: if the controller dies, it goes back to full power"
    return None


def _unlike(devices: list[Device]) -> list[Device]:
    """One device for each table of the site file and each wiring in it that changes the ratings."""
    return list({(device.place, device.kw_per_a): device for device in devices}.values())


def about_failsafes(devices: list[Device]) -> Iterator[str]:
    for device in _unlike(devices):
        controls = device.profile.control
        # One warning for each variant and model, however many ways there are to use it.
        for control in {(each.when or each.command[0].models): each for each in reversed(controls)}.values():
            if warning := left_alone(device, control):
                models, when = control.command[0].models, "it"
                if control.when:
                    when = f'if it is of the variant "{control.when}", it'
                elif len(controls) > 1 and models:
                    when = f"if it has only SunSpec model {models[0]}, it"
                if device.kind == "charger" and control.on_silence != "preset":
                    warning += "; while it is silent, it is counted at its maximum"
                yield f'{device.place}: "{device.connection.profile}": {when} {warning}'


def about_profiles(devices: list[Device]) -> Iterator[str]:
    """Warn where a profile does not suit the device that the site file describes."""
    for device in _unlike(devices):
        profile, start = device.profile, f'{device.place}: "{device.connection.profile}"'
        if profile.title in _CORRECTED and not profile.variants:
            yield f"{start} looks like a copy of an older built-in profile, {_CORRECTED[profile.title]}"
        sources = profile.read.get("power_kw", ())
        if sources and not any(source.can_hold(device.rated_kw) for source in sources):
            most_kw = max(sum(point.largest for point in source.points) for source in sources)
            yield (
                f"{start}: read.power_kw holds {most_kw:g} kW at most, too little for "
                f"{device.rated_kw:g} kW; a larger power may read with the wrong sign"
            )
        min_a = max((control.min_a for control in profile.control), default=0)
        if 0 < device.failsafe_kw / device.kw_per_a < min_a - 1e-6:
            yield (
                f"{start} cannot charge below {min_a:g} A, so its {failsafe_as_written(device)} is a "
                f"pause; {min_a:g} A is {min_a * device.kw_per_a:g} kW"
            )
        if isinstance(device.connection, ChargerGroup):
            yield from (f"{start} {each}" for each in _about_steps(device, device.connection))
        if profile.read_only and device.kind == "battery":
            yield f"{start} is read only: it runs under its own control, and is never counted on"
        elif profile.read_only and not device.may_run_free:
            yield f"{start} is read only and cannot be curtailed: set the export limit in the inverter itself"
        if isinstance(device.connection, Generator):
            yield from (
                f"{device.place}: {each}" for each in _about_hybrid(device, device.connection, devices)
            )


def _about_steps(device: Device, group: ChargerGroup) -> Iterator[str]:
    """Dispatch must know which setpoints a charger can take, or it allocates power that is never used."""
    controls = device.profile.control
    steps = [step for control in controls for step in control.command if step.uses("setpoint_a")]
    if any(step.type in INTEGER_RANGES and step.scale == 1 for step in steps) and (group.step_a or 0.5) % 1:
        yield "takes only whole amperes, and rounds other limits down: set step_a = 1"
    least_kw = max((control.min_kw for control in controls), default=0)
    if group.max_kw and (group.min_kw or 0) < least_kw:
        yield f"pauses below {least_kw:g} kW: set min_kw to that or more"


def _about_hybrid(device: Device, generator: Generator, devices: list[Device]) -> Iterator[str]:
    """Compare the generator's `battery` key with the addresses."""
    battery = next((each for each in devices if each.id == generator.battery), None)
    if generator.battery is None and device.battery_id:
        yield (
            f'"{device.battery_id}" is at the address of this inverter. If it is a hybrid, set battery = '
            f'"{device.battery_id}" and ac_limit_kw, or more may be planned than it can give'
        )
    elif battery and not device.battery_id:
        if battery.address.endpoint != device.address.endpoint:
            cause = f'"{battery.id}" is at {battery.address.endpoint}, not at {device.address.endpoint}'
        else:
            cause = f'"{generator.profile}" has no pv_kw'
        yield f"{cause}, so this generator's power_kw is taken to be that of its panels alone"


def about_security(devices: list[Device], state_dir: Path) -> Iterator[str]:
    keyring = Keyring(state_dir)
    soon = datetime.now(UTC) + EXPIRY_NOTICE
    for device, *_ in by_endpoint([each for each in devices if each.profile.opcua]):
        server = f"{device.place}: {device.address.url}"
        if not device.is_encrypted:
            yield f'{server} has security = "none": anyone on its network can command it, or pose as it'
        elif (certificate := keyring.trusted(device.address)) is None:
            yield f"{server} has no trusted certificate in {state_dir}; run `wattyard trust`"
        elif certificate.not_valid_after_utc < soon:
            yield (
                f"{server} has a certificate that ends on {certificate.not_valid_after_utc:%Y-%m-%d}; "
                "renew it there, then run `wattyard trust`"
            )
