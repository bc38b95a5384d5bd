"""The back office's charging profiles for one station. We work out their limit, and never pass them on."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import UTC

from controller.devices.ocpp import fields
from controller.devices.ocpp.fields import Json

MOST_PROFILES, MOST_PERIODS = 32, 1024
"""On one station, and in one profile. OCPP 2.x allows no more periods, and each cycle looks through them."""
_TX, _DEFAULT = "TxProfile", "TxDefaultProfile"
_STATION_WIDE = ("ChargePointMaxProfile", "ChargingStationMaxProfile", "ChargingStationExternalConstraints")
_RECURS_S = {"Daily": 86_400, "Weekly": 7 * 86_400}


@dataclass(slots=True)
class Cap:
    """One charging profile. Times are seconds since 1970."""

    id: int
    connector: int
    purpose: str
    level: int
    is_in_amperes: bool
    periods: list[tuple[int, float]]
    """The start of each in seconds, and its limit in A or W."""
    received_at: float
    starts_at: float | None
    """None where it counts from the start of the transaction."""
    recurs_s: int | None
    duration_s: int | None
    valid_from: float | None
    valid_to: float | None
    transaction: str | None = None
    """Of a TxProfile, by the station's name for it. None while it waits for a remote start."""

    def limit_kw(self, now: float, began_at: float | None, kw_per_a: float) -> float | None:
        """None while it does not apply."""
        elapsed_s = now - (self.starts_at or began_at or self.received_at)
        if self.recurs_s and elapsed_s >= 0:
            elapsed_s %= self.recurs_s
        is_valid = (self.valid_from or 0) <= now < (self.valid_to or math.inf)
        if not is_valid or elapsed_s >= (self.duration_s or math.inf):
            return None
        limit = next((limit for start_s, limit in reversed(self.periods) if start_s <= elapsed_s), None)
        return None if limit is None else limit * (kw_per_a if self.is_in_amperes else 0.001)


def read_cap(profile: Json, connector: int, now: float) -> Cap | None:
    """From a profile of any version. None if it cannot be understood whole."""
    get = profile.get
    schedule = next(iter(fields.tables(get("chargingSchedule"))), {})
    id_, purpose = fields.integer(get("chargingProfileId", get("id"))), get("chargingProfilePurpose")
    periods = []
    for period in fields.tables(schedule.get("chargingSchedulePeriod")):
        start_s, limit = fields.integer(period.get("startPeriod"), 0), fields.number(period.get("limit"), 0)
        if start_s is None or limit is None:
            return None
        periods.append((start_s, limit))
    kind, unit = get("chargingProfileKind"), schedule.get("chargingRateUnit")
    if id_ is None or purpose not in (_TX, _DEFAULT, *_STATION_WIDE) or unit not in ("A", "W"):
        return None
    if not 0 < len(periods) <= MOST_PERIODS:
        return None
    return Cap(
        id_,
        connector,
        str(purpose),
        fields.integer(get("stackLevel"), 0) or 0,
        unit == "A",
        sorted(periods),
        now,
        None if kind == "Relative" else fields.time(schedule.get("startSchedule"), UTC),
        _RECURS_S.get(str(get("recurrencyKind"))) if kind == "Recurring" else None,
        fields.integer(schedule.get("duration"), 1),
        fields.time(get("validFrom"), UTC),
        fields.time(get("validTo"), UTC),
    )


def with_cap(caps: Iterable[Cap], new: Cap) -> list[Cap]:
    """It replaces one with the same id, or with the same connector, purpose and level."""
    place = new.connector, new.purpose, new.level
    return [
        *(cap for cap in caps if cap.id != new.id and (cap.connector, cap.purpose, cap.level) != place),
        new,
    ]


def without_cleared(caps: Iterable[Cap], request: Json) -> list[Cap]:
    """`request` is a ClearChargingProfile of any version."""
    if (id_ := fields.integer(request.get("id", request.get("chargingProfileId")))) is not None:
        return [cap for cap in caps if cap.id != id_]
    get = fields.table(request.get("chargingProfileCriteria", request)).get
    wanted = get("connectorId", get("evseId")), get("chargingProfilePurpose"), get("stackLevel")
    return [
        cap
        for cap in caps
        if any(
            given not in (None, own)
            for given, own in zip(wanted, (cap.connector, cap.purpose, cap.level), strict=True)
        )
    ]


@dataclass(frozen=True, slots=True)
class Use:
    """One connector, as its limit depends on it."""

    connector: int
    transaction: str | None
    began_at: float | None
    kw_per_a: float
    cars_at_station: int


def limit_kw(caps: Iterable[Cap], use: Use, now: float) -> float:
    """In each purpose the highest level rules. A whole station's limit is shared equally by its cars."""
    found: dict[str, float] = {}
    for cap in sorted(caps, key=lambda each: (each.purpose == _DEFAULT and each.connector, each.level)):
        is_for_others = cap.purpose == _TX and (use.transaction is None or cap.transaction != use.transaction)
        if cap.connector not in (0, use.connector) or is_for_others:
            continue
        if (power_kw := cap.limit_kw(now, use.began_at, use.kw_per_a)) is not None:
            is_shared = cap.purpose in _STATION_WIDE and cap.connector == 0
            found[cap.purpose] = power_kw / max(1, use.cars_at_station) if is_shared else power_kw
    if _TX in found:
        found.pop(_DEFAULT, None)
    return min(found.values(), default=math.inf)


def to_text(caps: Iterable[Cap]) -> str:
    return json.dumps([asdict(cap) for cap in caps])


def from_text(text: str | None) -> list[Cap]:
    """A damaged text gives no profiles."""
    try:
        caps = [Cap(**each) for each in json.loads(text or "[]")]
        for cap in caps:
            cap.periods = [(int(start_s), float(limit)) for start_s, limit in cap.periods]
    except (ValueError, TypeError):
        return []
    return caps
