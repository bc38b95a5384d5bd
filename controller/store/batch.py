"""Changes that wait to be saved."""

from collections import deque
from dataclasses import dataclass, field

from controller.store.records import Alarm, Odometer, Quarter, Reading, Session, StoredPlan


@dataclass(slots=True)
class Batch:
    """Saved in one transaction, so that a counter and the record it was credited to never part.

    While the disk is full it keeps every charging record, and only the latest readings and plans.
    """

    sessions: dict[str, Session] = field(default_factory=dict)
    odometers: dict[str, Odometer] = field(default_factory=dict)
    quarters: dict[float, Quarter] = field(default_factory=dict)
    alarms: dict[tuple[str, str, float], Alarm] = field(default_factory=dict)
    readings: deque[Reading] = field(default_factory=lambda: deque(maxlen=20_000))
    plans: deque[StoredPlan] = field(default_factory=lambda: deque(maxlen=10))

    def take_in(self, newer: "Batch") -> None:
        self.sessions |= newer.sessions
        self.odometers |= newer.odometers
        self.quarters |= newer.quarters
        self.alarms |= newer.alarms
        self.readings += newer.readings
        self.plans += newer.plans
