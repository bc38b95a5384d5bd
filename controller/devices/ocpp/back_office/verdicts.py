"""Reads what the back office says of a tag, and remembers it for when the back office is down."""

from dataclasses import replace
from datetime import UTC

from controller.devices.ocpp import fields
from controller.devices.ocpp.fields import Json
from controller.devices.ocpp.transactions import Answer, TagStatus

_STATUSES: dict[str | None, TagStatus] = {
    "Accepted": "Accepted",
    "Blocked": "Blocked",
    "Expired": "Expired",
    "ConcurrentTx": "ConcurrentTx",
}
"""Any other refusal, such as NoCredit in OCPP 2.x, is passed on as Invalid."""
_MOST_REMEMBERED = 10_000


def with_verdict(answer: Answer, result: Json | None) -> Answer | None:
    """Our answer with the back office's verdict in it. None if `result` has none."""
    name = "idTagInfo" if "idTagInfo" in (result or {}) else "idTokenInfo"
    info = fields.table((result or {}).get(name))
    if (given := fields.text(info.get("status"))) is None:
        return None
    status = _STATUSES.get(given, "Invalid")
    passed: dict[str, object] = {"status": status}
    passed |= {key: info[key] for key in ("parentIdTag", "groupIdToken", "personalMessage") if info.get(key)}
    for key in ("expiryDate", "cacheExpiryDateTime"):
        if time := fields.time(info.get(key), UTC):
            passed[key] = fields.stamp(time)
    return replace(answer, status=status, details={name: passed})


class Verdicts:
    """The back office's latest verdict on each tag, at any station, since we started."""

    def __init__(self) -> None:
        self._statuses: dict[str, TagStatus] = {}

    def note(self, tag: str, status: TagStatus) -> None:
        self._statuses.pop(tag.upper(), None)
        # A tag that is in use elsewhere is a good tag.
        self._statuses[tag.upper()] = "Accepted" if status == "ConcurrentTx" else status
        if len(self._statuses) > _MOST_REMEMBERED:
            del self._statuses[next(iter(self._statuses))]

    def in_its_place(self, tag: str, own: Answer) -> Answer:
        """The site's own list goes first, and then what the back office last said."""
        return own if own.is_listed else replace(own, status=self._statuses.get(tag.upper(), own.status))
