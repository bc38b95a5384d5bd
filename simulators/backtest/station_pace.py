"""How OCPP chargers differ from polled ones, for runs that have no sockets: slow reports, and leases."""

from dataclasses import replace

from controller.devices.readings import ChargerReading, ChargerState, Pace, Readings
from controller.site.equipment import ChargerGroup
from controller.site.model import Site

# As in the built-in profile `ocpp`.
REPORT_S = 10.0
"""The time between two meter values."""
OBEY_S = 4.0
"""How long the controller allows a station to put a limit into force."""


class StationPace:
    """Holds each OCPP charger's reading between its reports. A plug-in or an unplug is reported at once."""

    def __init__(self, site: Site, shortest_lease_s: float) -> None:
        self.paces = {
            id_: Pace(REPORT_S, OBEY_S, max(group.lease_s, shortest_lease_s))
            for id_, each in site.chargers.items()
            if isinstance(group := each.connection, ChargerGroup) and group.url is None
        }
        self._reports: dict[str, tuple[float, ChargerReading]] = {}

    def reported(self, readings: Readings, tick: float) -> Readings:
        if not self.paces:
            return readings
        chargers, ages_s = dict(readings.chargers), dict(readings.ages_s)
        for id_ in self.paces.keys() & chargers.keys():
            at, report = self._reports.get(id_, (tick, None))
            if report is None or tick - at >= REPORT_S or _car(report) != _car(chargers[id_]):
                at, report = self._reports[id_] = tick, chargers[id_]
            chargers[id_] = report
            if tick > at:
                ages_s[id_] = ages_s.get(id_, 0.0) + tick - at
        return replace(readings, chargers=chargers, ages_s=ages_s, paces=self.paces)


def _car(reading: ChargerReading) -> tuple[bool, str | None]:
    return reading.state is ChargerState.FREE, reading.session_id
