"""The state of the public grid: its voltage, and whether it has failed."""

from typing import NamedTuple

from controller.devices.readings import MeterReading, Readings, Setpoints
from controller.estimation.findings import Finding, Trust
from controller.estimation.meter import live_voltages_v
from controller.site.model import GRID, Site

_VOLTAGE_BAND = 0.004
"""The estimate follows the voltage only when it has moved by this part, so that noise moves no setpoint."""
_DEAD_VOLTAGE = 0.3
"""As a part of the nominal voltage."""
_NO_FLOW_KW, _NO_FLOW_A = 0.02, 0.3
_UNSUPPLIED_KW = 1.0
"""In an outage, our devices cannot draw this much more than our devices feed in."""
_SETTLING_S = 10.0
"""After the grid fails, devices may report their earlier power for this long."""
_OFF_SETPOINT_KW = 0.5
_BACKUP_S = 20.0
"""A battery that feeds more than it is told for this long, behind a dead meter, is carrying the site."""

OUTAGE = Finding(
    "grid-outage",
    Trust.ESTIMATED,
    "the grid has failed; cars get only what generation and batteries can spare",
)
FALSE_ZERO = Finding(
    "meter-unknown",
    Trust.UNKNOWN,
    "it shows 0 V while the chargers draw from the grid; running on the reserve",
)


class GridState(NamedTuple):
    """What is known of the grid."""

    voltage_v: float
    """Phase to neutral, on the lowest live phase. It is the last known value while the meter gives none."""
    is_down: bool = False
    dead_since: float | None = None
    """Since when the grid meter has shown no voltage and no flow."""
    is_meter_false: bool = False
    """The meter shows a dead grid, but our own devices prove that it is live."""
    backup_since: float | None = None
    """Since when a battery has seemed to carry the site."""


def check_grid(
    site: Site, before: GridState, readings: Readings, setpoints: Setpoints, own_kw: float, tick: float
) -> GridState:
    """`own_kw` is what all our devices draw together."""
    meter, nominal_v, voltage_v = readings.meters.get(GRID), site.grid.phase_voltage_v, before.voltage_v
    if meter is not None and (live_v := live_voltages_v(meter, nominal_v)):
        return GridState(min(live_v) if abs(min(live_v) / voltage_v - 1) > _VOLTAGE_BAND else voltage_v)
    if meter is not None and not _shows_no_flow(meter):
        return GridState(voltage_v)

    if meter is not None and meter.voltages_v and max(meter.voltages_v) < _DEAD_VOLTAGE * nominal_v:
        dead_since = tick if before.dead_since is None else before.dead_since
        is_unsupplied = own_kw > _UNSUPPLIED_KW
        if before.is_meter_false or (
            is_unsupplied and tick - dead_since >= _SETTLING_S and not before.is_down
        ):
            return GridState(voltage_v, False, dead_since, is_meter_false=True)
        return GridState(voltage_v, before.is_down or not is_unsupplied, dead_since)

    # The meter is silent, as one that the grid powers will be, or it has no voltage to show.
    errors_kw = [
        each.power_kw - setpoints.batteries_kw[id_]
        for id_, each in readings.batteries.items()
        if id_ in setpoints.batteries_kw
    ]
    if before.is_down and any(abs(each) > _OFF_SETPOINT_KW for each in errors_kw):
        return GridState(voltage_v, is_down=True)
    feeds = any(each.power_kw < -_OFF_SETPOINT_KW for each in readings.batteries.values())
    if feeds and own_kw <= _UNSUPPLIED_KW and any(each < -_OFF_SETPOINT_KW for each in errors_kw):
        since = tick if before.backup_since is None else before.backup_since
        return GridState(voltage_v, tick - since >= _BACKUP_S, backup_since=since)
    return GridState(voltage_v)


def _shows_no_flow(meter: MeterReading) -> bool:
    return abs(meter.power_kw) < _NO_FLOW_KW and max(meter.currents_a or (0,)) < _NO_FLOW_A
