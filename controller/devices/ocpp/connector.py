"""What is known of one connector, from its station's events, and the `ChargerReading` that follows."""

import math
from dataclasses import dataclass, field, replace

from controller.clock import Clock
from controller.devices.device import Device
from controller.devices.ocpp.charging_profiles import Form
from controller.devices.ocpp.events import ChargingNeeds, Sample, Status, TransactionEvent
from controller.devices.ocpp.metering import ConnectorMeter
from controller.devices.ocpp.profile import StationProfile
from controller.devices.ocpp.station_clock import StationClock
from controller.devices.readings import ChargerReading, ChargerState

_FLOWING_KW = 0.1
_REPLAYED_AFTER_S = 30.0
"""A message that is older than this comes from the station's queue, and says nothing of the present."""
_FULL_AFTER_S = 10.0
"""A car that has charged, and then refuses an offer for this long, wants no more."""
_ASK_AGAIN_S = 900.0
"""With no offer, a station cannot show that a full car wants more. So the car is tried again after this."""
_SMALLEST_GAP_PERCENT = 10.0
"""A capacity is worked out only from a gap in charge this wide, since percentages come in whole numbers."""
_SUSPENDED = (Status.SUSPENDED_BY_STATION, Status.SUSPENDED_BY_CAR)
_NO_CAR = (Status.AVAILABLE, Status.FINISHING, Status.UNAVAILABLE)


@dataclass(slots=True)
class _Stay:
    """What is forgotten when a car leaves."""

    transaction_id: str | None = None
    session_id: str | None = None
    """The id of its first transaction. A pause by remote stop begins another."""
    started_at: float | None = None
    """By the station's clock. None if the transaction began before we started."""
    tag: str | None = field(default=None, repr=False)
    form: Form | None = None
    """In which its station has accepted a lease."""
    is_refused: bool = False
    is_stopped_by_us: bool = False
    has_drawn: bool = False
    refusing_since: float | None = None
    full_at: float = -math.inf
    needs: ChargingNeeds | None = None
    delivered_before_needs_kwh: float = 0.0
    soc_at_needs_percent: float | None = None


class Connector:
    """One connector of a station, which is one charger of the site. It outlives the station's connections."""

    def __init__(self, device: Device, profile: StationProfile, clock: Clock, station_clock: StationClock):
        self.number = device.unit
        self.status: Status | None = None
        self.is_status_live = False
        """The status came over the present connection, and not in a replay."""
        self.stay = _Stay()
        self.last_transaction_id: str | None = None
        """It outlasts the stay, since a stop may come after the status that ends it."""
        self.sample_count = 0
        self.meter = ConnectorMeter(device, profile)
        self.sample_gap_s = 0.0
        """The time between its last two periodic samples."""
        self._profile, self._clock, self._station_clock = profile, clock, station_clock
        self._periodic_at: float | None = None

    @property
    def is_in_use(self) -> bool:
        """Whether a car may draw power here, given a limit."""
        if self.status in (Status.PREPARING, None):
            return self.stay.transaction_id is not None
        return self.status not in _NO_CAR

    @property
    def awaits_limit(self) -> bool:
        """Whether a car is there whose transaction starts only once it is offered power."""
        is_preparing = self.status is Status.PREPARING and self._profile.purpose == "TxDefaultProfile"
        return is_preparing or self.stay.is_stopped_by_us

    @property
    def is_measuring(self) -> bool:
        """Whether only a sample can tell its power. Otherwise its status says that none flows."""
        if self.status is Status.OCCUPIED and self.stay.transaction_id is None:
            return self.meter.power_at > -math.inf
        is_still = self.status is Status.FAULTED or (self.status in _SUSPENDED and self.is_status_live)
        return self.is_in_use and not is_still

    def disconnect(self) -> None:
        """Anything may happen while the station is away."""
        self.is_status_live, self._periodic_at, self.meter.power_at = False, None, -math.inf

    def take_status(self, status: Status, *, is_live: bool = True) -> None:
        was_still = self.is_status_live and not self.is_measuring
        if status is Status.OCCUPIED and self.is_status_live and self.status is not Status.FAULTED:
            # It adds nothing to what a transaction has said. On a free connector, it is a new cable.
            is_free = self.status in (Status.AVAILABLE, Status.UNAVAILABLE)
            status = Status.PREPARING if is_free or self.status is None else self.status
        self.status, self.is_status_live = status, is_live
        if is_live and (was_still or not self.is_measuring):
            self.meter.note_no_flow(self._clock.monotonic())
            self._periodic_at = None
        if status is Status.AVAILABLE:
            self.stay, self.meter.soc_percent = _Stay(), None

    def take_transaction(self, event: TransactionEvent) -> None:
        """`event` has its transaction's id."""
        is_live = not event.is_offline and self._station_clock.age_s(event.time) < _REPLAYED_AFTER_S
        if event.kind == "ended":
            self._end(event, is_live=is_live)
            return
        if event.transaction_id != self.stay.transaction_id and event.transaction_id is not None:
            self._begin(event, is_live=is_live)
        self.stay.tag = event.tag or self.stay.tag
        if event.status:
            self.take_status(event.status, is_live=not event.is_offline)
        if not event.is_offline:
            self.take_samples(event.samples)

    def take_samples(self, samples: tuple[Sample, ...]) -> None:
        tick = self._clock.monotonic()
        self.sample_count += 1
        # The first value of a transaction, where it is repeated, has the time of the start.
        samples = tuple(each for each in samples if each.context != "Transaction.Begin")
        if samples:
            newest = max(samples, key=lambda each: each.time or 0.0)
            self._station_clock.observe(newest.time, is_surely_live=newest.context == "Trigger")
        for sample in samples:
            if (age_s := self._station_clock.age_s(sample.time)) >= _REPLAYED_AFTER_S:
                continue
            self.meter.take(sample, tick - age_s)
            if sample.context == "Sample.Periodic" and tick - (self._periodic_at or -math.inf) > 0.5:
                self.sample_gap_s = (
                    self.sample_gap_s if self._periodic_at is None else tick - self._periodic_at
                )
                self._periodic_at = tick
        if samples and abs(self.meter.power_kw) > _FLOWING_KW and self.meter.power_at == tick:
            self._note_flow()

    def take_needs(self, needs: ChargingNeeds) -> None:
        """A reading's request is for the whole stay, so what has been delivered is added."""
        meter = self.meter
        if needs.energy_kwh is not None and meter.start_kwh is not None and meter.import_kwh is not None:
            delivered_kwh = max(0.0, meter.import_kwh - meter.start_kwh)
        else:
            delivered_kwh = 0.0
        if needs.soc_percent is not None:
            meter.soc_percent = needs.soc_percent
        self.stay.needs, self.stay.delivered_before_needs_kwh = needs, delivered_kwh
        self.stay.soc_at_needs_percent = meter.soc_percent

    def reading(self, *, is_offered: bool) -> ChargerReading:
        """`is_offered` says whether a limit above zero is in force."""
        meter, stay, is_measuring = self.meter, self.stay, self.is_measuring
        power_kw = meter.power_kw if is_measuring else 0.0
        state = self._state(power_kw, is_offered=is_offered)
        reading = ChargerReading(
            state,
            power_kw,
            meter.import_kwh,
            meter.export_kwh,
            None,
            meter.currents_a if is_measuring else None,
        )
        if state is ChargerState.FREE:
            return reading
        reading = replace(reading, session_id=stay.session_id, soc_percent=meter.soc_percent)
        return self._with_needs(reading, stay.needs) if stay.needs else reading

    def _note_flow(self) -> None:
        self.stay.has_drawn = True
        if self.status in _SUSPENDED or (self.status is None and self.stay.transaction_id is None):
            # The meter outranks the status: a status may be missed, and some stations suspend in name only.
            self.status, self.is_status_live = self.status or Status.CHARGING, False

    def _begin(self, event: TransactionEvent, *, is_live: bool) -> None:
        stay, is_start = self.stay, event.kind == "started"
        if not is_start and self.status in (*_NO_CAR, Status.PREPARING) and not event.status:
            # A late sample of a transaction that is over.
            return
        if stay.transaction_id is not None:
            stay = self.stay = _Stay()
        if not stay.is_stopped_by_us:
            stay.session_id, stay.has_drawn = event.transaction_id, not is_start
        stay.transaction_id, stay.is_stopped_by_us, stay.form = event.transaction_id, False, None
        self.last_transaction_id = event.transaction_id
        if is_start:
            stay.started_at = event.time or (self._station_clock.now() if is_live else None)
            self.meter.begin(event.meter_kwh)
            if is_live and self.status in (*_NO_CAR, Status.PREPARING, None):
                self.take_status(Status.PREPARING)
                self.meter.note_no_flow(self._clock.monotonic())

    def _end(self, event: TransactionEvent, *, is_live: bool) -> None:
        if self.stay.transaction_id not in (None, event.transaction_id):
            return
        self.meter.end(event.meter_kwh)
        for sample in event.samples:
            self.meter.export_kwh = max(self.meter.export_kwh or 0.0, sample.export_kwh or 0.0) or None
        if self.stay.is_stopped_by_us:
            self.stay.transaction_id = None
        else:
            self.stay = _Stay()
        # In 1.6 a newer status may have overtaken a stop that was queued.
        if (is_live or event.sequence is not None) and self.is_in_use and self.status is not Status.FAULTED:
            self.take_status(Status.FINISHING)

    def _state(self, power_kw: float, *, is_offered: bool) -> ChargerState:
        stay, tick = self.stay, self._clock.monotonic()
        if self.status is Status.FAULTED:
            return ChargerState.FAULT
        if not self.is_in_use:
            return ChargerState.PLUGGED_IN if self.awaits_limit else ChargerState.FREE
        if stay.is_refused:
            return ChargerState.FREE
        if abs(power_kw) > _FLOWING_KW:
            stay.refusing_since, stay.full_at = None, -math.inf
            return ChargerState.CHARGING if power_kw > 0 else ChargerState.DISCHARGING
        if self.status is Status.SUSPENDED_BY_CAR and is_offered and stay.has_drawn:
            stay.refusing_since = tick if stay.refusing_since is None else stay.refusing_since
            if tick - stay.refusing_since >= _FULL_AFTER_S:
                stay.full_at = tick
        else:
            stay.refusing_since = None
        is_full = self.status in _SUSPENDED and tick - stay.full_at < _ASK_AGAIN_S
        return ChargerState.FULL if is_full else ChargerState.PLUGGED_IN

    def _with_needs(self, reading: ChargerReading, needs: ChargingNeeds) -> ChargerReading:
        stay = self.stay
        if stay.soc_at_needs_percent is None:
            stay.soc_at_needs_percent = reading.soc_percent
        soc_percent, capacity_kwh, floor_percent = stay.soc_at_needs_percent, needs.capacity_kwh, None
        if soc_percent is not None:
            # ISO 15118-20 gives energies to certain charges, and no capacity.
            for kwh, percent in ((needs.to_full_kwh, 100.0), (needs.energy_kwh, needs.target_soc_percent)):
                if not capacity_kwh and kwh and percent and percent - soc_percent >= _SMALLEST_GAP_PERCENT:
                    capacity_kwh = 100 * kwh / (percent - soc_percent)
            if capacity_kwh and needs.to_floor_kwh is not None:
                floor_percent = min(max(soc_percent + 100 * needs.to_floor_kwh / capacity_kwh, 0.0), 100.0)
        energy_kwh = None if needs.energy_kwh is None else needs.energy_kwh + stay.delivered_before_needs_kwh
        return replace(
            reading,
            capacity_kwh=capacity_kwh,
            target_soc_percent=needs.target_soc_percent,
            min_soc_percent=floor_percent,
            requested_kwh=energy_kwh,
            departure=needs.departure,
            discharge_allowed=needs.is_bidirectional,
        )
