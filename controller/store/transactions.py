"""An OCPP transaction as it is stored, and what it says of its charging record."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from controller.store.records import ChargingRecord

# Why a charging record is an estimate. Drivers and operators read these.
NO_START = "the station did not send the meter reading at the start"
NO_STOP = "the station has not sent the meter reading at the stop"
RAN_BACKWARDS = "the station's meter reading at the stop is below that at the start"
NO_CONNECTOR = "the station did not say which connector was used"


@dataclass(slots=True)
class Transaction:
    """One transaction of a station. Times are by our clock, and energies are readings of its meter."""

    id: int
    station: str
    station_ref: str
    """What the station calls it. In OCPP 1.6 that is `id`, unless another central system began it."""
    state: Literal["running", "superseded", "paused", "ended"]
    """Superseded: the next one began with no stop for this one. Paused: we stopped it, and the car stayed."""
    started_at: float
    price_per_kwh: float
    """With the next, the tariff for the energy that only the stop tells of."""
    reward_per_kwh: float
    charger_id: str | None = None
    """None, as is the next, until a message says which connector it is on."""
    record_id: str | None = None
    tag: str | None = field(default=None, repr=False)
    stopped_at: float | None = None
    start_kwh: float | None = None
    stop_kwh: float | None = None
    start_export_kwh: float | None = None
    stop_export_kwh: float | None = None
    start_doubt: str | None = None
    """Why the start is an estimate."""
    stop_doubt: str | None = None
    back_office_ref: int | None = None
    """The back office's id for it, in OCPP 1.6."""

    @property
    def has_stop(self) -> bool:
        return self.state in ("paused", "ended")


def settle(record: ChargingRecord, transactions: Sequence[Transaction]) -> None:
    """Put what its transactions say, in their order, in place of a record's estimates. It may be repeated."""
    first, last = transactions[0], transactions[-1]
    record.id_tag = next((each.tag for each in transactions if each.tag), None)
    record.device_session_id = first.station_ref
    record.arrival = min(record.arrival, first.started_at)
    if first.start_kwh is not None:
        record.start_import_kwh = first.start_kwh
    doubts = [doubt for each in transactions for doubt in (each.start_doubt, each.stop_doubt) if doubt]
    if last.state == "running":
        record.estimated = next(iter(doubts), None if record.departure is None else NO_STOP)
        return

    if last.state != "paused":
        record.departure = max(record.arrival, last.stopped_at or record.seen_at)
    record.seen_at = max(record.seen_at, record.departure or 0.0)
    in_kwh = _energy_kwh([(each.start_kwh, each.stop_kwh) for each in transactions])
    out_kwh = _energy_kwh([(each.start_export_kwh, each.stop_export_kwh) for each in transactions])
    if last.stop_kwh is not None:
        record.end_import_kwh = last.stop_kwh
    if out_kwh is not None:
        record.start_export_kwh, record.end_export_kwh = first.start_export_kwh, last.stop_export_kwh
    more_in_kwh = 0.0 if in_kwh is None else in_kwh - record.delivered_kwh
    more_out_kwh = 0.0 if out_kwh is None else out_kwh - record.returned_kwh
    record.delivered_kwh += more_in_kwh
    record.returned_kwh += more_out_kwh
    record.renewable_kwh = min(record.renewable_kwh, record.delivered_kwh)
    record.price += (more_in_kwh - more_out_kwh) * last.price_per_kwh
    record.compensation += more_out_kwh * last.reward_per_kwh
    if in_kwh is None:
        doubts.append(NO_START if first.start_kwh is None else RAN_BACKWARDS)
    record.estimated = next(iter(doubts), None)


def _energy_kwh(readings: Sequence[tuple[float | None, float | None]]) -> float | None:
    """The sum of stop less start. None if a reading is missing, or the meter ran backwards."""
    total_kwh = 0.0
    for start_kwh, stop_kwh in readings:
        if start_kwh is None or stop_kwh is None or stop_kwh < start_kwh:
            return None
        total_kwh += stop_kwh - start_kwh
    return total_kwh
