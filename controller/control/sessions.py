"""Charging records, kept from what the chargers say."""

import copy
from collections.abc import Iterable, Mapping

import structlog

from controller.clock import as_datetime
from controller.control.odometer import turn
from controller.devices.field import FAILSAFE_TIMEOUT_S
from controller.devices.readings import ChargerReading, ChargerState
from controller.site.equipment import Charger
from controller.site.model import Site
from controller.store.batch import Batch
from controller.store.records import Counter, Odometer, Request, Session

log = structlog.get_logger()

_WORTH_A_RECORD_KWH = 0.05
_GAP_S = 120.0


class Sessions:
    def __init__(
        self, site: Site, stored: Iterable[Session] = (), odometers: Iterable[Odometer] = ()
    ) -> None:
        self._site = site
        self._odometers = {each.charger_id: each for each in odometers}
        self._last: dict[str, ChargerReading] = {}
        self._changed: dict[str, Session] = {}
        self._turned: set[str] = set()
        self.open: dict[str, Session] = {}
        """By charger id."""
        self.has_news = False
        """Something that no counter could tell again after a crash is not drained yet."""
        for session in stored:
            if earlier := self.open.get(session.charger_id):
                self._close(earlier, earlier.seen_at)
            self.open[session.charger_id] = session
            if session.charger_id not in site.chargers:
                self._close(session, session.seen_at)

    def update(self, time: float, readings: Mapping[str, ChargerReading], renewable_share: float) -> None:
        for charger_id, reading in readings.items():
            session = self.open.get(charger_id)
            if session is None and reading == self._last.get(charger_id):
                continue
            self._last[charger_id] = reading
            self._update(self._site.chargers[charger_id], session, reading, time, renewable_share)

    def choose(self, charger_id: str, request: Request) -> Session:
        """Set what the driver at this charger asks of us directly. KeyError where no car is there."""
        session = self.open[charger_id]
        session.chosen, self.has_news = request, True
        self._changed[session.id] = session
        return session

    def drain(self, batch: Batch) -> None:
        batch.sessions |= {id_: copy.copy(session) for id_, session in self._changed.items()}
        batch.odometers |= {id_: self._odometers[id_] for id_ in self._turned}
        self._changed.clear()
        self._turned.clear()
        self.has_news = False

    def _update(
        self,
        charger: Charger,
        session: Session | None,
        reading: ChargerReading,
        time: float,
        renewable: float,
    ) -> None:
        before = self._odometers.get(charger.id)
        after, in_kwh, out_kwh = turn(before, charger, reading, time)
        self._odometers[charger.id] = after
        self._turned.add(charger.id)
        is_present = reading.state is not ChargerState.FREE and (
            reading.state is not ChargerState.FAULT or session is not None
        )
        if session and not (is_present and _is_same(session, reading)):
            # The next car's part of what flowed unseen is whatever the last one cannot have taken.
            most_in_kwh, most_out_kwh = (
                _after_last_seen(charger, before, time) if is_present else (in_kwh, out_kwh)
            )
            own_in_kwh, own_out_kwh = min(in_kwh, most_in_kwh), min(out_kwh, most_out_kwh)
            in_kwh, out_kwh = in_kwh - own_in_kwh, out_kwh - own_out_kwh
            self._credit(session, own_in_kwh, own_out_kwh, renewable)
            session.end_import_kwh = _less(after.imported, in_kwh)
            session.end_export_kwh = _less(after.exported, out_kwh)
            self._close(session, time if time - session.seen_at < _GAP_S else session.seen_at)
            session = None
        if session is None:
            if not is_present and max(in_kwh, out_kwh) < _WORTH_A_RECORD_KWH:
                return
            session = self._begin(charger.id, time, reading)
        self._credit(session, in_kwh, out_kwh, renewable)
        _note(session, reading, after, time)
        if not is_present:
            # A car came and went while we were away.
            self._close(session, time)

    def _begin(self, charger_id: str, time: float, reading: ChargerReading) -> Session:
        stamp = as_datetime(time).strftime("%Y%m%dT%H%M%S.%f")[:-3]
        session = self.open[charger_id] = Session(f"{charger_id}/{stamp}Z", charger_id, time)
        self.has_news = True
        log.info("car arrived", charger=charger_id, requested_kwh=reading.requested_kwh)
        return session

    def _credit(self, session: Session, in_kwh: float, out_kwh: float, renewable: float) -> None:
        tariff = self._site.tariff
        session.delivered_kwh += in_kwh
        session.returned_kwh += out_kwh
        session.renewable_kwh += in_kwh * renewable
        # Energy that we take back is refunded, and the reward comes on top.
        session.price += (in_kwh - out_kwh) * tariff.driver_per_kwh
        session.compensation += out_kwh * tariff.v2g_reward_per_kwh
        self._changed[session.id] = session

    def _close(self, session: Session, time: float) -> None:
        session.departure = max(time, session.arrival)
        self._changed[session.id] = session
        self.has_news = True
        del self.open[session.charger_id]
        log.info("car left", charger=session.charger_id, delivered_kwh=round(session.delivered_kwh, 3))


def _is_same(session: Session, reading: ChargerReading) -> bool:
    return (
        not (session.device_session_id and reading.session_id)
        or session.device_session_id == reading.session_id
    )


def _after_last_seen(charger: Charger, before: Odometer | None, time: float) -> tuple[float, float]:
    if before is None:
        return 0.0, 0.0
    gap_h = max(0.0, time - before.seen_at) / 3600
    held_kwh = before.power_kw * min(gap_h, FAILSAFE_TIMEOUT_S / 3600)
    return max(0.0, held_kwh) + charger.failsafe_kw * gap_h / 2, max(0.0, -held_kwh)


def _less(counter: Counter | None, energy_kwh: float) -> float | None:
    return None if counter is None else counter.reading_kwh + counter.estimated_kwh - energy_kwh


def _note(session: Session, reading: ChargerReading, odometer: Odometer, time: float) -> None:
    """What a charger has once said stands until it says otherwise; consent alone must be said every time."""
    stated = session.stated
    session.stated = Request(
        _latest(stated.departure, reading.departure),
        _latest(stated.energy_kwh, reading.requested_kwh),
        _latest(stated.target_soc_percent, reading.target_soc_percent),
        _latest(stated.min_soc_percent, reading.min_soc_percent),
        reading.discharge_allowed,
    )
    session.seen_at = time
    session.device_session_id = reading.session_id or session.device_session_id
    session.soc_percent = reading.soc_percent
    session.capacity_kwh = _latest(session.capacity_kwh, reading.capacity_kwh)
    session.filled_at = (session.filled_at or time) if reading.state is ChargerState.FULL else None
    session.end_import_kwh, session.end_export_kwh = _less(odometer.imported, 0), _less(odometer.exported, 0)
    # A start at zero is put right once the counter turns out to have been higher all along.
    if not session.start_import_kwh or session.start_import_kwh < _WORTH_A_RECORD_KWH:
        session.start_import_kwh = _less(odometer.imported, session.delivered_kwh)
    if not session.start_export_kwh or session.start_export_kwh < _WORTH_A_RECORD_KWH:
        session.start_export_kwh = _less(odometer.exported, session.returned_kwh)


def _latest(old: float | None, new: float | None) -> float | None:
    return old if new is None else new
