"""What a station does for the central system's calls, where that is the same in every version."""

from collections.abc import Callable
from dataclasses import replace

from simulators.scenarios.faults import FaultKind
from simulators.scenarios.quirks import Quirk
from simulators.servers.ocpp import configuration as keys
from simulators.servers.ocpp.configuration import Setting
from simulators.servers.ocpp.connector import Permit
from simulators.servers.ocpp.payloads import Json
from simulators.servers.ocpp.profiles import RefusalError, read_profile
from simulators.servers.ocpp.schedule import Purpose, kw_per, phases_of
from simulators.servers.ocpp.station import Station

_PLUG_IN_S = 60.0
"""How long a remote start waits for a car."""
_LONGEST_COMPOSITE_S = 31 * 86_400
"""A composite schedule covers at most this, so that a recurring profile cannot make it endless."""


def status_of(request: Callable[[], object], *, with_reason: bool) -> Json:
    """Carry out a request, and give the answer that says whether it was accepted."""
    try:
        request()
    except RefusalError as refusal:
        return {"status": "Rejected"} | ({"statusInfo": {"reasonCode": str(refusal)}} if with_reason else {})
    return {"status": "Accepted"}


def set_profile(station: Station, number: int, sent: Json) -> None:
    profile = read_profile(sent, number, station.version, station.outlets.now())
    connector = station.connectors.get(number)
    if number and connector is None:
        raise RefusalError("UnknownEvse")
    if profile.purpose is Purpose.TX:
        if connector is None or connector.transaction is None:
            raise RefusalError("TxNotFound")
        may_omit_id = station.version == "1.6" and profile.transaction_id is None
        if not may_omit_id and profile.transaction_id != connector.transaction.id:
            raise RefusalError("TxNotFound")
    if FaultKind.IGNORE_WRITES not in (connector or station).faults:
        station.store.install(profile)
        station.outlets.apply()


def clear_profiles(
    station: Station, id_: int | None, number: int | None, purpose: str | None, level: int | None
) -> Json:
    found = FaultKind.IGNORE_WRITES in station.faults or station.store.clear(id_, number, purpose, level)
    station.outlets.apply()
    return {"status": "Accepted" if found else "Unknown"}


def composite_schedule(station: Station, number: int, duration_s: int, unit: str | None) -> Json:
    """The fields that a composite schedule has in every version."""
    unit = unit or station.store.units[0]
    if Quirk.NO_COMPOSITE_SCHEDULE in station.faults:
        raise RefusalError("UnsupportedRequest")
    if number and number not in station.connectors:
        raise RefusalError("UnknownEvse")
    if unit not in station.store.units:
        raise RefusalError("UnsupportedRateUnit")
    charger = station.connectors[number or min(station.connectors)].charger
    duration_s, phases, periods = min(duration_s, _LONGEST_COMPOSITE_S), phases_of(charger), []
    for start_s, power_kw in station.outlets.composite_kw(number, duration_s):
        value = round(power_kw / kw_per(unit, phases, charger), 1)
        period: Json = {"startPeriod": start_s} | ({} if charger.is_dc else {"numberPhases": phases})
        if value < 0:
            periods.append(period | {"setpoint": value, "operationMode": "CentralSetpoint"})
        else:
            periods.append(period | {"limit": value})
    return {"duration": duration_s, "chargingRateUnit": unit, "chargingSchedulePeriod": periods}


def change_setting(station: Station, setting: Setting, text: str) -> str:
    """Return the answer's status."""
    if Quirk.MEASURAND_REBOOT in station.faults and station.configuration.has_unknown_measurand(
        setting, text
    ):
        station.restart("Reboot")
        return "Accepted"
    return "Accepted" if station.configuration.change(setting, text) else "Rejected"


def remote_start(station: Station, number: int | None, permit: Permit, sent_profile: Json | None) -> None:
    free = [each for each in station.connectors.values() if number in (None, each.number)]
    free = [each for each in free if each.transaction is None]
    if not free or station.registration != "Accepted":
        raise RefusalError("TxInProgress")
    if sent_profile is not None:
        permit.profile = read_profile(sent_profile, free[0].number, station.version, station.outlets.now())
        station.store.check(permit.profile)
        if permit.profile.purpose is not Purpose.TX:
            raise RefusalError("InvalidProfile")
    connector = max(free, key=lambda each: each.has_car)
    connector.permit = replace(permit, is_remote=True, expires=station.clock.monotonic() + _PLUG_IN_S)


def remote_stop(station: Station, transaction_id: int | str) -> None:
    for connector in station.connectors.values():
        if connector.transaction and connector.transaction.id == transaction_id:
            station.stop(connector, "Remote")
            return
    raise RefusalError("TxNotFound")


def clear_cache(station: Station) -> Json:
    station.tags.clear_cache()
    return {"status": "Accepted"}


def trigger(station: Station, message: str, number: int | None) -> Json:
    """TriggerMessage. Without a number it is for every connector."""
    connectors = [each for each in station.connectors.values() if not number or each.number == number]
    if not connectors:
        return {"status": "Rejected"}
    with station.outbox.triggered():
        if message == "BootNotification":
            # OCPP 2 refuses this once the station is accepted (F06.FR.17).
            if station.version != "1.6" and station.registration == "Accepted":
                return {"status": "Rejected"}
            station.send_boot()
        elif message == "Heartbeat":
            station.send_heartbeat()
        elif message == "StatusNotification":
            for connector in connectors:
                station.send_status(connector)
        elif message == "MeterValues":
            for connector in connectors:
                station.report_samples(
                    connector, keys.SAMPLED if station.version == "1.6" else keys.ALIGNED, "Trigger"
                )
        else:
            return {"status": "NotImplemented"}
    return {"status": "Accepted"}
