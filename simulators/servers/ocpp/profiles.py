"""A station's stored charging profiles: how they are read, checked, replaced and cleared."""

import math
from collections.abc import Callable, Container
from dataclasses import replace
from itertools import pairwise

from simulators.scenarios.quirks import OcppVersion, Quirk
from simulators.servers.ocpp.payloads import CallError, Json, moment, objects, one_of, optional, required
from simulators.servers.ocpp.schedule import DEFAULT_PHASES, Period, Profile, Purpose

# The station's capacity. The standard leaves these to the maker; they are those of a small wallbox.
MAX_STACK_LEVEL = 8
MAX_PERIODS = 24
MAX_PROFILES_PER_CONNECTOR = 10

OPERATION_MODES = ("ChargingOnly", "CentralSetpoint", "Idle")
"""The modes of OCPP 2.1 that the station has."""
_REPEAT_S = {"Daily": 86_400.0, "Weekly": 7 * 86_400.0}


class RefusalError(Exception):
    """A well-formed request that the station rejects. The text is OCPP 2's `reasonCode`."""


def purpose_of(name: str, version: OcppVersion) -> Purpose:
    station_max = "ChargePointMaxProfile" if version == "1.6" else Purpose.STATION_MAX.value
    if name == station_max:
        return Purpose.STATION_MAX
    if name in (Purpose.TX, Purpose.TX_DEFAULT):
        return Purpose(name)
    if version != "1.6" and name == "ChargingStationExternalConstraints":
        raise RefusalError("UnsupportedPurpose")
    if version == "2.1" and name in ("PriorityCharging", "LocalGeneration"):
        raise RefusalError("UnsupportedPurpose")
    raise CallError("PropertyConstraintViolation", f"{name!r} is no purpose in OCPP {version}")


def read_profile(sent: Json, connector: int, version: OcppVersion, now: float) -> Profile:
    """The profile in a SetChargingProfile or a remote start."""
    if version == "1.6":
        id_, schedule = required(sent, "chargingProfileId", int), required(sent, "chargingSchedule", dict)
    else:
        id_, schedules = required(sent, "id", int), objects(sent, "chargingSchedule")
        if len(schedules) != 1:
            raise RefusalError("InvalidSchedule")
        schedule = schedules[0]
        required(schedule, "id", int)
    kinds = ("Absolute", "Recurring", "Relative", *(["Dynamic"] if version == "2.1" else []))
    kind, start = one_of(sent, "chargingProfileKind", *kinds), moment(schedule, "startSchedule")
    # In 1.6 a schedule without a start counts from the start of charging, whatever its kind.
    if version != "1.6" and kind != "Dynamic" and (start is None) != (kind == "Relative"):
        raise RefusalError("InvalidSchedule")
    if kind == "Recurring" and (start is None or "recurrencyKind" not in sent):
        raise RefusalError("InvalidSchedule")
    valid_from, valid_to = moment(sent, "validFrom"), moment(sent, "validTo")
    duration_s = optional(schedule, "duration", int)
    max_offline_s = optional(sent, "maxOfflineDuration", int) if version == "2.1" else None
    return Profile(
        id=id_,
        connector=connector,
        purpose=purpose_of(required(sent, "chargingProfilePurpose", str), version),
        stack_level=required(sent, "stackLevel", int),
        kind=kind,
        unit=one_of(schedule, "chargingRateUnit", "A", "W"),
        periods=tuple(_read_period(each, version) for each in objects(schedule, "chargingSchedulePeriod")),
        start={"Relative": None, "Dynamic": now}.get(kind, start),
        duration_s=math.inf if duration_s is None else duration_s,
        repeat_s=_REPEAT_S[one_of(sent, "recurrencyKind", *_REPEAT_S)] if kind == "Recurring" else None,
        valid_from=-math.inf if valid_from is None else valid_from,
        valid_to=math.inf if valid_to is None else valid_to,
        transaction_id=(
            optional(sent, "transactionId", int) if version == "1.6" else optional(sent, "transactionId", str)
        ),
        max_offline_s=math.inf if max_offline_s is None else max_offline_s,
        ends_after_offline=bool(optional(sent, "invalidAfterOfflineDuration", bool)),
        sent=sent,
    )


def _read_period(sent: Json, version: OcppVersion) -> Period:
    start_s, phases = required(sent, "startPeriod", int), optional(sent, "numberPhases", int)
    phases = DEFAULT_PHASES if phases is None else phases
    if version == "2.1":
        return Period(
            start_s,
            optional(sent, "limit", float),
            phases,
            optional(sent, "setpoint", float),
            optional(sent, "dischargeLimit", float),
            optional(sent, "operationMode", str) or "ChargingOnly",
        )
    limit = required(sent, "limit", float)
    if abs(limit - round(limit, 1)) > 1e-9:
        raise CallError("PropertyConstraintViolation", "limit may have one decimal at most")
    return Period(start_s, limit, phases)


def _is_sound(period: Period) -> bool:
    if period.mode not in OPERATION_MODES or not 1 <= period.phases <= 3:
        return False
    if (period.limit or 0) < 0 or (period.discharge_limit or 0) > 0:
        return False
    if period.mode == "ChargingOnly":
        return period.limit is not None and period.setpoint is None and period.discharge_limit is None
    return (period.setpoint is not None) == (period.mode == "CentralSetpoint")


class ProfileStore:
    """The profiles of one station. Only a TxProfile is ever lost: it ends with its transaction."""

    def __init__(self, version: OcppVersion, connectors: int, has_ac: bool, quirks: Container[str]) -> None:
        self.profiles: list[Profile] = []
        self.writes = 0
        """How many profiles it has stored. In a real station each may be a write to flash memory."""
        self.capacity = MAX_PROFILES_PER_CONNECTOR * connectors
        self._version = version
        self._has_ac = has_ac
        self._quirks = quirks

    @property
    def units(self) -> tuple[str, ...]:
        return ("A", "W") if self._has_ac and Quirk.WATTS_ONLY not in self._quirks else ("W",)

    @property
    def max_stack_level(self) -> int:
        return 0 if Quirk.ONE_STACK_LEVEL in self._quirks else MAX_STACK_LEVEL

    def install(self, new: Profile) -> None:
        """Store a profile in place of the one that it replaces, or raise `RefusalError`."""
        self.check(new)
        kept = [each for each in self.profiles if each.id != new.id]
        if self._version == "1.6":
            kept = [each for each in kept if not _same_place(each, new)]
        elif any(_conflict(each, new) for each in kept):
            raise RefusalError("DuplicateProfile")
        if len(kept) >= self.capacity:
            raise RefusalError("OutOfMemory")
        self.profiles = [*kept, new]
        self.writes += 1

    def check(self, new: Profile) -> None:
        """Raise `RefusalError` for a profile that is wrong whatever else is stored."""
        if new.unit not in self.units:
            raise RefusalError("UnsupportedRateUnit")
        if Quirk.DEFAULT_PROFILE_ONLY in self._quirks and new.purpose is not Purpose.TX_DEFAULT:
            raise RefusalError("UnsupportedPurpose")
        if new.purpose is Purpose.STATION_MAX and (new.connector or new.start is None):
            raise RefusalError("InvalidProfile")
        if not 0 <= new.stack_level <= self.max_stack_level:
            raise RefusalError("InvalidStackLevel")
        starts = [each.start_s for each in new.periods]
        if (
            starts[:1] != [0]
            or len(starts) > (1 if new.kind == "Dynamic" else MAX_PERIODS)
            or any(earlier >= later for earlier, later in pairwise(starts))
            or not all(map(_is_sound, new.periods))
        ):
            raise RefusalError("InvalidSchedule")

    def update_dynamic(self, id_: int, update: Json, now: float) -> None:
        """Change the values of a Dynamic profile. Its duration starts again, and nothing is stored."""
        old = next((each for each in self.profiles if each.id == id_ and each.kind == "Dynamic"), None)
        if old is None:
            raise RefusalError("InvalidProfile")
        names = {"limit": "limit", "setpoint": "setpoint", "dischargeLimit": "discharge_limit"}
        changes: Json = {name: required(update, key, float) for key, name in names.items() if key in update}
        new = replace(old, start=now, periods=(replace(old.periods[0], **changes),))
        self.check(new)
        self.profiles = [new if each is old else each for each in self.profiles]

    def remove(self, matches: Callable[[Profile], bool]) -> bool:
        """Return whether any profile matched."""
        before, self.profiles = self.profiles, [each for each in self.profiles if not matches(each)]
        return len(self.profiles) < len(before)

    def clear(self, id_: int | None, connector: int | None, purpose: str | None, level: int | None) -> bool:
        """ClearChargingProfile: by id, or else all that meet every criterion that is given."""
        if id_ is not None:
            return self.remove(lambda each: each.id == id_)
        try:
            wanted = None if purpose is None else purpose_of(purpose, self._version)
        except RefusalError:
            return False
        return self.remove(
            lambda each: (
                connector in (None, each.connector)
                and wanted in (None, each.purpose)
                and level in (None, each.stack_level)
            )
        )


def _same_place(old: Profile, new: Profile) -> bool:
    return (old.connector, old.purpose, old.stack_level) == (new.connector, new.purpose, new.stack_level)


def _conflict(old: Profile, new: Profile) -> bool:
    """OCPP 2 refuses a second id at one purpose and level (K01.FR.06, 39, 52 and 53)."""
    if (old.purpose, old.stack_level) != (new.purpose, new.stack_level):
        return False
    if old.connector != new.connector:
        return 0 in (old.connector, new.connector)
    return new.purpose is Purpose.TX or (old.valid_from < new.valid_to and new.valid_from < old.valid_to)
