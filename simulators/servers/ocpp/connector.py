"""One connector of a station: its car, its transaction, and the faults of its readings."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from enum import StrEnum

from controller.devices.readings import ChargerReading, ChargerState
from controller.site.equipment import Charger
from simulators.scenarios.faults import Fault, FaultKind
from simulators.servers.device import ABSURD_KW
from simulators.servers.ocpp.samples import Measurement
from simulators.servers.ocpp.schedule import Profile
from simulators.servers.ocpp.tags import tag_for


class Status(StrEnum):
    """A connector's status, by its name in OCPP 1.6."""

    AVAILABLE = "Available"
    PREPARING = "Preparing"
    CHARGING = "Charging"
    SUSPENDED_EV = "SuspendedEV"
    SUSPENDED_EVSE = "SuspendedEVSE"
    FINISHING = "Finishing"
    FAULTED = "Faulted"


@dataclass(slots=True)
class Permit:
    """Leave to start a transaction: an accepted tag, or a remote start."""

    tag: str
    transfers: tuple[str, ...] = ()
    """The energy transfer modes that the central system allows, in OCPP 2.1."""
    is_remote: bool = False
    remote_start_id: int | None = None
    profile: Profile | None = None
    expires: float = math.inf


@dataclass(eq=False, slots=True)
class Transaction:
    """A running transaction. Its queued messages keep it after it has ended."""

    id: int | str | None
    """In 1.6 it is None until the central system has given one."""
    permit: Permit
    began: float
    """On the monotonic clock, as are the other times here."""
    start_wh: int
    sampled_at: float
    seq_no: int = 0
    told_status: Status | None = None
    told_needs: object = None
    is_blocked: bool = False
    """Its tag was refused after the start, so it gets no more energy."""
    stop_reason: str | None = None
    """Set while it waits for the current to stop, so that the last reading is complete."""
    stop_by: float = math.inf


@dataclass(eq=False, slots=True)
class Connector:
    """A connector in OCPP 1.6, or an EVSE with one connector in OCPP 2. It is one charger of the site."""

    number: int
    charger: Charger
    reading: ChargerReading = field(default_factory=lambda: ChargerReading(ChargerState.FREE, 0.0))
    """The latest, which the station's own logic uses. `measurement` has what it reports."""
    faults: dict[str, Fault] = field(default_factory=dict)
    """The active faults of its link, and its quirks."""
    wants_reboot: bool = False
    transaction: Transaction | None = None
    permit: Permit | None = None
    offer_kw: float = 0.0
    is_finished: bool = False
    """The central system ended the transaction, and the car is still there."""
    next_swipe: float = 0.0
    told_status: str | None = None
    """The last status that the central system confirmed."""
    sent_status: str | None = None
    _shown: ChargerReading | None = None
    _history: deque[tuple[float, ChargerReading]] = field(default_factory=deque)
    _samples: int = 0
    _arrival_kwh: float = 0.0

    @property
    def tag(self) -> str:
        return tag_for(self.charger.id)

    @property
    def has_car(self) -> bool:
        return self.reading.state is not ChargerState.FREE

    @property
    def charged_kwh(self) -> float:
        """What this car has taken, in all its transactions."""
        return max(0.0, (self.reading.import_kwh or 0.0) - self._arrival_kwh)

    @property
    def is_flowing(self) -> bool:
        return self.reading.state in (ChargerState.CHARGING, ChargerState.DISCHARGING)

    @property
    def status(self) -> Status:
        if self.reading.state is ChargerState.FAULT:
            return Status.FAULTED
        if self.transaction is None:
            waiting = Status.FINISHING if self.is_finished else Status.PREPARING
            return waiting if self.has_car else Status.AVAILABLE
        if self.is_flowing:
            return Status.CHARGING
        return Status.SUSPENDED_EV if self.charger.round_down(self.offer_kw) else Status.SUSPENDED_EVSE

    @property
    def bidirectional_mode(self) -> str | None:
        """The energy transfer mode in which the car may discharge, if driver and central system agree."""
        mode = "DC_BPT" if self.charger.is_dc else "AC_BPT"
        is_granted = self.transaction and mode in self.transaction.permit.transfers
        return (
            mode if is_granted and self.charger.max_discharge_kw and self.reading.discharge_allowed else None
        )

    def reboot(self) -> None:
        self.wants_reboot = True

    def observe(self, reading: ChargerReading, now: float) -> bool:
        """Take the plant's reading. Return whether the car that was here has gone."""
        before, self.reading = self.reading, reading
        if FaultKind.FROZEN in self.faults:
            self._shown = self._shown or reading
        elif lag := self.faults.get(FaultKind.LAG):
            self._history.append((now, reading))
            self._shown = self._shown or before
            while now - self._history[0][0] >= lag.delay_s:
                self._shown = self._history.popleft()[1]
        elif self._shown:
            self._shown = None
            self._history.clear()
        had_car, ids = before.state is not ChargerState.FREE, (before.session_id, reading.session_id)
        has_gone = had_car and (not self.has_car or (None not in ids and ids[0] != ids[1]))
        if has_gone or not had_car:
            self._arrival_kwh = reading.import_kwh or 0.0
        return has_gone

    def measurement(self) -> Measurement:
        """What its meter reports now, with the faults of its link."""
        self._samples += 1
        reading = self._shown or self.reading
        if FaultKind.GARBAGE in self.faults:
            reading = replace(reading, power_kw=ABSURD_KW if self._samples % 2 else math.nan)
        start_wh = self.transaction.start_wh if self.transaction else None
        return Measurement(self.charger, reading, self.offer_kw, start_wh, self._samples)
