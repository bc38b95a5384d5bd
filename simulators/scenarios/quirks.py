"""A site's OCPP stations, and the faults that only they can have. docs/simulation.md describes each one.

Each fault copies a behaviour that users of other central systems have reported for some firmware.
"""

from enum import StrEnum
from typing import Literal

from controller.site.model import Site

OcppVersion = Literal["1.6", "2.0.1", "2.1"]


class Quirk(StrEnum):
    """A way in which a station departs from the usual. It holds for all connectors of the station."""

    # The connection.
    EARLY_CALL_LOOP = "early-call-loop"
    BOOT_ON_RECONNECT = "boot-on-reconnect"
    NO_REDIAL = "no-redial"
    NO_SUBPROTOCOL = "no-subprotocol"
    IGNORES_PINGS = "ignores-pings"
    SENDS_TWICE = "sends-twice"
    LONG_SERIAL = "long-serial"

    # Time.
    LOCAL_TIME = "local-time"
    CLOCK_OFF = "clock-off"

    # Charging profiles.
    WATTS_ONLY = "watts-only"
    ONE_STACK_LEVEL = "one-stack-level"
    RELATIVE_ONLY = "relative-only"
    DEFAULT_PROFILE_ONLY = "default-profile-only"
    PROFILE_NO_EFFECT = "profile-no-effect"
    NO_ZERO_LIMIT = "no-zero-limit"
    NO_COMPOSITE_SCHEDULE = "no-composite-schedule"
    FOREIGN_PROFILE = "foreign-profile"

    # Meter values.
    FEW_MEASURANDS = "few-measurands"
    MEASURAND_REBOOT = "measurand-reboot"
    UNIT_HZ = "unit-hz"
    EMPTY_VALUES = "empty-values"
    POWER_PER_PHASE = "power-per-phase"
    POWER_NO_UNIT = "power-no-unit"
    KWH_AS_WH = "kwh-as-wh"
    SAMPLES_FROM_ZERO = "samples-from-zero"
    REPEATS_BEGIN = "repeats-begin"
    REGISTER_DIPS = "register-dips"


def ocpp_chargers(site: Site) -> dict[str, tuple[str, int]]:
    """By charger id, the station and connector of each charger that speaks OCPP."""
    return {
        id_: (address.host, address.unit or 1)
        for group in site.charger_groups
        if group.url is None
        for id_, address in zip(group.ids, group.addresses, strict=True)
    }
