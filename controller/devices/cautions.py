"""What an installer should know about a site's devices before leaving it alone."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from controller.devices.device import Device, by_endpoint
from controller.devices.opcua.certificates import Keyring
from controller.devices.schema import Control

EXPIRY_NOTICE = timedelta(days=60)


def left_alone(device: Device, control: Control) -> str | None:
    """What is unsafe about the device, commanded in this way, once the controller is gone."""
    match control.on_silence:
        case "preset":
            return (
                "falls back to a value that is set in the device itself; "
                f"the limits hold only if that is no more than its failsafe_kw of {device.failsafe_kw:g}"
            )
        case "keeps" if not (device.kind == "generator" and device.may_run_free):
            return "does not fail safe: it has no timer, and keeps its last setpoint if the controller dies"
        case "release" if device.kind == "generator" and not device.may_run_free:
            return "does not fail safe: its timer could only lift the limit, so it keeps its last one instead"
        case "release" if not device.may_run_free:
            return "does not fail safe: if the controller dies, it goes back to full power"
    return None


def about_failsafes(devices: list[Device]) -> Iterator[str]:
    for device in {device.place: device for device in devices}.values():
        controls = device.profile.control
        for control in controls:
            if caution := left_alone(device, control):
                models = control.command[0].models
                when = (
                    f"if it has only SunSpec model {models[0]}, it" if len(controls) > 1 and models else "it"
                )
                if device.kind == "charger" and control.on_silence != "preset":
                    caution += "; while it is silent, it is counted at its maximum"
                yield f'{device.place}: "{device.connection.profile}": {when} {caution}'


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
