"""What a car wants, from what its driver said, what it reports, and the site's defaults."""

from collections.abc import Mapping

from controller.control.past import Past
from controller.control.snapshot import Car
from controller.site.model import Site
from controller.store.records import Session

_SERVED_KWH = 0.005
_GRACE_S = 900.0


class Cars:
    def __init__(self, site: Site, past: Past) -> None:
        self._site = site

    def update(self, time: float, sessions: Mapping[str, Session]) -> dict[str, Car]:
        """The cars of the open sessions, by charger id."""
        return {id_: car_of(self._site, session, time) for id_, session in sessions.items()}


def car_of(site: Site, session: Session, time: float) -> Car:
    charger, drivers, request = site.chargers[session.charger_id], site.drivers, session.request
    soc_percent, target_percent = session.soc_percent, request.target_soc_percent
    net_kwh = session.delivered_kwh - session.returned_kwh / drivers.efficiency**2
    kwh_per_percent = (session.capacity_kwh or 0) / 100

    # PLCs show zero, or a date long past, for what was left empty.
    if soc_percent is not None and kwh_per_percent and (target_percent or not request.energy_kwh):
        missing_percent = (target_percent or drivers.target_soc_percent) - soc_percent
        needed_kwh = missing_percent * kwh_per_percent / drivers.efficiency
    elif request.energy_kwh:
        needed_kwh = request.energy_kwh - net_kwh
    elif soc_percent is not None and target_percent and soc_percent >= target_percent:
        needed_kwh = 0.0
    else:
        # The default is only a guess, so the car is served for as long as it takes power.
        needed_kwh = max(drivers.energy_kwh - net_kwh, charger.max_kw * _GRACE_S / 3600)
    if needed_kwh < _SERVED_KWH or session.filled_at is not None:
        needed_kwh = 0.0

    departure = request.departure or 0.0
    if departure <= session.arrival:
        departure = session.arrival + 3600 * drivers.stay_hours
    spare_kwh = None
    if is_overdue := departure <= time:
        # Overdue, it may leave at any moment.
        departure = time + _GRACE_S + 3600 * needed_kwh / charger.max_kw
    elif request.discharge_allowed and charger.max_discharge_kw and soc_percent is not None:
        floor_percent = (
            drivers.min_soc_percent if request.min_soc_percent is None else request.min_soc_percent
        )
        spare_kwh = (soc_percent - floor_percent) * kwh_per_percent * drivers.efficiency
    return Car(
        session.id,
        session.arrival,
        departure,
        needed_kwh,
        spare_kwh,
        bool(request.charge_now),
        (request, is_overdue),
    )
