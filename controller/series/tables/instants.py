"""Converting a file's local times to UTC, including the hours in which the clocks change."""

import re
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from controller.series.series import DAY_S, HOUR_S, Floats, Mask
from controller.series.tables.table import Table
from controller.series.tables.timestamps import Stamps
from controller.series.tables.units import squashed, words
from controller.series.zones import find_zone, from_wall

_ZONES_BY_LABEL = {
    **dict.fromkeys(["cet", "cest", "mez", "mesz"], "Europe/Brussels"),
    **dict.fromkeys(["eet", "eest"], "Europe/Athens"),
    "wet": "Europe/Lisbon",
    "bst": "Europe/London",
    **dict.fromkeys(["utc", "gmt"], "UTC"),
}


@dataclass(frozen=True, slots=True)
class Instants:
    """A column's times in UTC, each with two possible values.

    `old` uses the UTC offset from before a clock change, and `new` the offset from after it. They differ
    only in the hour that the change repeats or skips.
    """

    stamps: Stamps
    old: Floats
    new: Floats
    zone: ZoneInfo | None
    """The zone by which times without an offset were read."""
    is_assumed: bool
    """Whether that is the site's zone, used because nothing names another."""

    @property
    def repeated(self) -> Mask:
        return self.old < self.new

    @property
    def skipped(self) -> Mask:
        return self.old > self.new

    def describe_zone(self) -> str:
        """Say, for a user, in which zone the times were read."""
        return self.zone.key if self.zone else "as the file states"

    def first_after(self, times: Floats) -> Floats:
        """The times in UTC. In the repeated hour, take the first possibility that is later than `times`."""
        return np.where(self.repeated & (self.old <= times), self.new, self.old)

    def in_row_order(self) -> Floats:
        """The times in UTC, where the order of the rows decides the repeated hour.

        Rows of that hour are in summer time until one has an earlier wall time than a row before it. From
        then on they are in winter time, and so is any row that repeats a wall time. A file that has its
        newest row first is read from the end.
        """
        times = self.old.copy()
        steps = np.sign(np.diff(self.stamps.wall))
        direction = -1 if np.nansum(steps) < 0 else 1
        seen: dict[float, set[float]] = {}
        stepped_back: set[float] = set()
        for row in np.flatnonzero(self.repeated)[::direction]:
            wall = self.stamps.wall[row]
            night = (wall + DAY_S / 2) // DAY_S
            earlier = seen.setdefault(night, set())
            if earlier and wall < max(earlier):
                stepped_back.add(night)
            if wall in earlier or night in stepped_back:
                times[row] = self.new[row]
            earlier.add(wall)
        return times


def zone_in_name(name: str) -> ZoneInfo | float | None:
    """The zone, or the fixed offset in seconds, that a column's name gives."""
    if fixed := re.search(r"(?i)(?:utc|gmt) ?([-+])(\d\d?)(?::?(\d\d))?", name):
        return int(fixed[1] + "1") * (int(fixed[2]) * HOUR_S + int(fixed[3] or 0) * 60.0)
    for key in re.findall(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_]+)+", name[:300]):
        try:
            return find_zone(key)
        except ValueError:
            continue
    parts = {*words(name), *(["utc"] if re.search("^utc|utc$", squashed(name)) else [])}
    return next((ZoneInfo(key) for label, key in _ZONES_BY_LABEL.items() if label in parts), None)


def locate(stamps: Stamps, table: Table, beside: str = "") -> Instants:
    """Convert a column's times to UTC. Each time is read with the first of these that exists.

    1. The offset that is written in the cell.
    2. A zone or offset in the column's name.
    3. A zone or offset in `beside`, which is the name of a related column, such as that of the start times.
    4. The user's `timezone` option, unless the provider's format allows only its own zone.
    5. The zone of the provider's format.
    6. The site's zone.
    """
    source, column = table.source, stamps.column
    old = stamps.wall - stamps.offsets_s
    new = old.copy()
    local = np.isnan(old) & ~np.isnan(stamps.wall)
    if not local.any():
        return Instants(stamps, old, new, None, False)
    named = zone_in_name(column.name)
    named = zone_in_name(beside) if named is None else named
    if isinstance(named, float):
        old[local] = new[local] = stamps.wall[local] - named
        return Instants(stamps, old, new, None, False)
    option = None if table.zone_is_fixed else source.options.timezone
    stated = named or (ZoneInfo(option) if option else table.zone)
    zone = stated or source.site_zone
    if zone is None:
        raise column.ask(local.argmax(), "has no time zone", "timezone", "UTC", "Europe/Amsterdam")
    old[local], new[local] = from_wall(zone, stamps.wall[local])
    return Instants(stamps, old, new, zone, stated is None)
