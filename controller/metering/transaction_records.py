"""The open charging record of one charger that is billed from its transactions.

Readings say whether a car is there, and what it has had so far. Transactions say whose record that is, and
give the final energy. A car that has no transaction yet gets a record that is planned for, but is not stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from controller.estimation.charger import ChargerEstimate
from controller.metering.ledger import record_id
from controller.store.records import ChargingRecord
from controller.store.transactions import Transaction, settle


@dataclass(slots=True)
class TransactionStay:
    """Which record the car at one charger belongs to."""

    current: ChargingRecord | None = None
    """Of the latest transaction, until that has ended. It is stored."""
    is_paused: bool = False
    """We have stopped that transaction, and the next one continues its record."""
    unclaimed: ChargingRecord | None = None
    """Of a car that no transaction has claimed yet."""

    @property
    def waiting(self) -> ChargingRecord | None:
        """The record that a new transaction would continue."""
        return self.current if self.is_paused else self.unclaimed

    def take(self, stored: ChargingRecord, transactions: Sequence[Transaction]) -> ChargingRecord | None:
        """Take in a record that a message has changed. Gives our own copy of it, if there is one."""
        own = next((each for each in (self.current, self.unclaimed) if each and each.id == stored.id), None)
        state = transactions[-1].state
        if own:
            settle(own, transactions)
        if own is self.unclaimed:
            self.unclaimed = None
        if state == "running" or (own and state == "paused"):
            self.current, self.is_paused = own or stored, state == "paused"
        elif own is self.current:
            self.current, self.is_paused = None, False
        return own

    def record_for(self, charger_id: str, estimate: ChargerEstimate, time: float) -> ChargingRecord | None:
        """The record that should be open, given the latest reading."""
        if not (estimate.is_plugged_in and estimate.reading):
            self.unclaimed = None
            if self.is_paused:
                self.current, self.is_paused = None, False
            return None
        if self.current and not _is_other(self.current, estimate):
            self.unclaimed = None
            return self.current
        if self.unclaimed is None or _is_other(self.unclaimed, estimate):
            self.unclaimed = ChargingRecord(record_id(charger_id, time), charger_id, time, seen_at=time)
        return self.unclaimed


def _is_other(record: ChargingRecord, estimate: ChargerEstimate) -> bool:
    """Whether the station names another transaction. The ids -1 and 0 mean that it knows none."""
    named = estimate.reading.session_id if estimate.reading else None
    return named not in (None, "-1", "0") and record.device_session_id not in (None, named)
