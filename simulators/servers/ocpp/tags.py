"""What a station knows about tags without asking: its local list and its cache."""

import zlib

from simulators.servers.ocpp import configuration as keys
from simulators.servers.ocpp.configuration import Configuration

_LONGEST_TAG = 20
"""Characters, in OCPP 1.6."""


def tag_for(charger_id: str) -> str:
    """The tag that every driver shows at this charger. It is easy to guess, so that a list can name it."""
    tag = f"CAR-{charger_id}"
    return tag if tag.isascii() and len(tag) <= _LONGEST_TAG else f"CAR-{zlib.crc32(tag.encode()):08X}"


class Tags:
    """Tags are compared without regard to case."""

    def __init__(self, configuration: Configuration) -> None:
        self.list_version = 0
        self._configuration = configuration
        self._listed: dict[str, bool] = {}
        self._cached: dict[str, bool] = {}

    def may_start_offline(self, tag: str) -> bool:
        is_on, tag = self._configuration.is_on, tag.upper()
        for known, setting in ((self._listed, keys.LOCAL_LIST), (self._cached, keys.CACHE)):
            if is_on(setting) and tag in known:
                return known[tag] and is_on(keys.OFFLINE_KNOWN_TAGS)
        return is_on(keys.OFFLINE_UNKNOWN_TAGS)

    def remember(self, tag: str, is_accepted: bool) -> None:
        self._cached[tag.upper()] = is_accepted

    def clear_cache(self) -> None:
        self._cached.clear()

    def update_list(self, version: int, is_full: bool, statuses: dict[str, str | None]) -> str:
        """SendLocalList. A status of None removes the tag. Return the answer's status."""
        if not is_full and version <= self.list_version:
            return "VersionMismatch"
        if is_full:
            self._listed.clear()
        for tag, status in statuses.items():
            if status is None:
                self._listed.pop(tag.upper(), None)
            else:
                self._listed[tag.upper()] = status == "Accepted"
        self.list_version = version
        return "Accepted"
