"""Alarms: each is logged once when it starts, and once when it ends."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import structlog

from controller.store.batch import Batch
from controller.store.records import Alarm

log = structlog.get_logger()

Conditions = Mapping[tuple[str, str], str]
"""What is wrong now: a detail for each kind and subject."""


class Alarms:
    def __init__(self, stored: Iterable[Alarm] = ()) -> None:
        self.active = {(alarm.kind, alarm.subject): alarm for alarm in stored}
        self._changed: list[Alarm] = []

    def update(self, time: float, conditions: Conditions) -> None:
        for key in [key for key in self.active if key not in conditions]:
            alarm = self.active.pop(key)
            self._changed.append(replace(alarm, end=max(time, alarm.start)))
            log.info("alarm ended", kind=alarm.kind, subject=alarm.subject)
        for (kind, subject), detail in conditions.items():
            if (kind, subject) not in self.active:
                alarm = self.active[kind, subject] = Alarm(kind, subject, detail, time)
                self._changed.append(alarm)
                log.warning("alarm", kind=kind, subject=subject, detail=detail)

    @property
    def has_news(self) -> bool:
        return bool(self._changed)

    def drain(self, batch: Batch) -> None:
        batch.alarms |= {(alarm.kind, alarm.subject, alarm.start): alarm for alarm in self._changed}
        self._changed.clear()
