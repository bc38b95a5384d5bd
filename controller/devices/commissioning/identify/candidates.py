"""Describe the unknown device as each profile would have it, as a site file's table and as a `Device`."""

from collections.abc import Mapping
from dataclasses import replace

from controller.devices.device import Device, devices_of
from controller.devices.profiles.schema import CURRENTS, Kind, Profile
from controller.site.model import GRID, Site

HEADINGS: dict[Kind, str] = {
    "meter": "[grid.meter]",
    "generator": "[[generators]]",
    "battery": "[[batteries]]",
    "charger": "[[chargers]]",
}
_LARGEST_KW: dict[Kind, float] = {"meter": 50_000, "generator": 10_000, "battery": 10_000, "charger": 1500}
"""Above any such device in a car park. A profile that reads more does not fit."""


def is_set_in_amperes(profile: Profile) -> bool:
    """Whether a charger is taken to be AC, and so is rated with `max_a`."""
    if any(control.uses("setpoint_a") for control in profile.control):
        return True
    return CURRENTS[0] in profile.read or not profile.control


def example_keys(profile: Profile) -> dict[str, object]:
    """The keys that a table needs besides `profile` and `url`. A device does not tell them all."""
    match profile.kind:
        case "meter":
            return {}
        case "generator":
            kind = "wind" if "wind" in profile.title.lower() else "pv"
            return {"id": kind, "kind": kind, "rated_kw": 10}
        case "battery":
            return {"id": "battery", "capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}
        case "charger":
            return {"ids": ["1"]} | ({"max_a": 16} if is_set_in_amperes(profile) else {"max_kw": 50})


def device_for(profile: Profile, url: str) -> Device:
    """Build the device by way of a site, so that it is read exactly as the controller would read it."""
    table = {"profile": "candidate", "url": url, **example_keys(profile)}
    tables: Mapping[Kind, object] = {
        "meter": table if profile.kind == "meter" else {"profile": "candidate", "url": url},
        "charger": {"profile": "candidate", "url": url, "ids": ["unused"], "max_a": 16},
        profile.kind: table,
    }
    site = Site.model_validate(
        {
            "name": "identify",
            "timezone": "UTC",
            "grid": {"import_limit_kw": 10, "meter": tables["meter"]},
            "tariff": {"currency": "EUR", "buy_per_kwh": 0},
            "generators": [table] * (profile.kind == "generator"),
            "batteries": [table] * (profile.kind == "battery"),
            "chargers": [tables["charger"]],
        }
    )
    id_ = GRID if profile.kind == "meter" else table.get("id", "1")
    device = next(each for each in devices_of(site, {"candidate": profile}) if each.id == id_)
    return replace(device, absurd_kw=_LARGEST_KW[profile.kind], battery_id=None)
