"""What a car tells its station over ISO 15118, as the `chargingNeeds` of OCPP 2."""

from simulators.servers.ocpp.connector import Connector
from simulators.servers.ocpp.payloads import Json, without_none
from simulators.servers.ocpp.schedule import phases_of

_CAR_BATTERY_V = 400
"""The voltage of a DC car, which gives its largest current."""


def stated(connector: Connector) -> tuple[object, ...] | None:
    """All that makes the car state its needs again when it changes. None for a car that states none."""
    reading = connector.reading
    wishes = (reading.requested_kwh, reading.departure, reading.target_soc_percent, reading.capacity_kwh)
    if all(each is None for each in wishes):
        return None
    return *wishes, reading.min_soc_percent, connector.bidirectional_mode


def charging_needs(connector: Connector, departure: str | None) -> Json:
    if mode := connector.bidirectional_mode:
        return without_none(
            requestedEnergyTransfer=mode,
            controlMode="DynamicControl",
            departureTime=departure,
            v2xChargingParameters=_v2x_parameters(connector),
        )
    charger, reading = connector.charger, connector.reading
    energy_wh = _energy_wh(connector)
    if charger.is_dc:
        parameters = without_none(
            evMaxCurrent=round(1000 * charger.max_kw / _CAR_BATTERY_V),
            evMaxVoltage=_CAR_BATTERY_V,
            evMaxPower=round(1000 * charger.max_kw),
            energyAmount=energy_wh,
            evEnergyCapacity=_whole(reading.capacity_kwh, 1000),
            stateOfCharge=_whole(reading.soc_percent),
            fullSoC=_whole(reading.target_soc_percent),
        )
        return without_none(
            requestedEnergyTransfer="DC", departureTime=departure, dcChargingParameters=parameters
        )
    phases = phases_of(charger)
    parameters = {
        "energyAmount": energy_wh,
        "evMinCurrent": round(charger.min_kw / charger.kw_per_a),
        "evMaxCurrent": round(charger.max_kw / charger.kw_per_a),
        "evMaxVoltage": round(1000 * charger.kw_per_a / phases),
    }
    return without_none(
        requestedEnergyTransfer="AC_three_phase" if phases == 3 else "AC_single_phase",
        departureTime=departure,
        acChargingParameters=None if energy_wh is None else parameters,
    )


def _v2x_parameters(connector: Connector) -> Json:
    """Energies are counted from the present charge, so the one to the driver's floor is often negative."""
    charger, reading = connector.charger, connector.reading
    return without_none(
        maxChargePower=round(1000 * charger.max_kw),
        maxDischargePower=round(1000 * charger.max_discharge_kw),
        targetSoC=_whole(reading.target_soc_percent),
        evTargetEnergyRequest=_energy_wh(connector),
        evMinEnergyRequest=_wh_to(connector, reading.min_soc_percent),
        evMinV2XEnergyRequest=_wh_to(connector, reading.min_soc_percent),
        evMaxEnergyRequest=_wh_to(connector, 100),
    )


def _energy_wh(connector: Connector) -> int | None:
    """What the car still wants."""
    reading = connector.reading
    if reading.requested_kwh is not None:
        return max(0, round(1000 * (reading.requested_kwh - connector.charged_kwh)))
    to_target_wh = _wh_to(connector, reading.target_soc_percent)
    return None if to_target_wh is None else max(0, to_target_wh)


def _wh_to(connector: Connector, percent: float | None) -> int | None:
    reading = connector.reading
    if percent is None or reading.soc_percent is None or reading.capacity_kwh is None:
        return None
    return round(10 * reading.capacity_kwh * (percent - reading.soc_percent))


def _whole(value: float | None, factor: float = 1) -> int | None:
    return None if value is None else round(value * factor)
