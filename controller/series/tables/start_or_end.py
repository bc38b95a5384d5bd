"""Deciding whether the single time in each row is the start or the end of its interval."""

import re
from dataclasses import dataclass
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from controller.inputs.errors import InputError
from controller.series.series import DAY_S, HOUR_S, Floats
from controller.series.tables.column import quoted
from controller.series.tables.instants import Instants
from controller.series.tables.names import says_end, says_start
from controller.series.tables.row_times import RowTimes
from controller.series.tables.table import Table
from controller.series.tables.units import spaced
from controller.series.zones import to_wall

Content = Literal["prices", "forecast", "recording"]

_MARKET_ZONE = ZoneInfo("Europe/Brussels")
"""Europe's market day starts at midnight here, which is 01:00 in Finland."""
_READING_TIME = re.compile(r"ablese|messzeit|\bread(ing)? (date|time|at)|releve|lectura|lettura|avlas|avles")
"""A meter is read after the energy has flowed, but some exports use such names for the start too."""
_INTERVAL = "(interval|period|hour)s?"
_TITLE_SAYS = {
    "end": re.compile(rf"{_INTERVAL} ending|end of (the |each )?{_INTERVAL}|ende des (mess)?intervalls"),
    "start": re.compile(rf"{_INTERVAL} beginning|(start|beginning) of (the |each )?{_INTERVAL}"),
}


@dataclass(frozen=True, slots=True)
class StampMeaning:
    """What a row's time marks, and how that is known."""

    marks: str
    """`start` or `end`."""
    reason: str


def start_or_end(timing: RowTimes, table: Table, content: Content) -> StampMeaning:
    """Decide from the options, the file or its provider. Raise an error where the signs are unclear."""
    name = timing.first.stamps.column.name
    if timing.last is not None:
        return StampMeaning("start", "each row also has its end")
    if timing.is_numbered:
        return StampMeaning("start", "the intervals of each day are numbered")
    if said := table.source.option("stamps"):
        return StampMeaning(said, "the option says so")
    if says_end(name) or says_start(name):
        return StampMeaning("end" if says_end(name) else "start", "the column's name says so")
    if table.stamps:
        return StampMeaning(table.stamps, f"that is the convention of {table.provider}")
    title = spaced(table.title)
    if len(stated := [marks for marks, pattern in _TITLE_SAYS.items() if pattern.search(title)]) == 1:
        return StampMeaning(stated[0], "the title says so")
    # A forecast begins whenever it was made, so its first and last rows tell nothing.
    if content != "forecast" and (meaning := _by_whole_days(timing.first, table, content)):
        return meaning
    if content == "recording" and _READING_TIME.search(spaced(name)):
        raise _question(timing.first, "is the time of a reading")
    return StampMeaning("start", "a plain time is a start, and nothing in the file points to an end")


def _by_whole_days(first: Instants, table: Table, content: Content) -> StampMeaning | None:
    """Exports cover whole days, so rows from 00:00 to 23:45 are starts, and from 00:15 to 00:00 are ends."""
    known = ~np.isnan(first.old)
    times, wall = first.old[known], first.stamps.wall[known]
    steps = np.diff(np.unique(times))
    if len(steps) < 2 or (step_s := float(np.median(steps))) > HOUR_S or np.ptp(times) < DAY_S - 2 * HOUR_S:
        return None
    ends = [times.argmin(), times.argmax()]
    site_zone = table.source.site_zone
    clocks = [wall[ends], *([to_wall(site_zone, times[ends])] if site_zone else [])]

    def at_midnight(edges: Floats) -> int:
        return int((edges % DAY_S == 0).sum())

    as_starts = max(at_midnight(clock + np.array([0, step_s])) for clock in clocks)
    as_ends = max(at_midnight(clock - np.array([step_s, 0])) for clock in clocks)
    if as_starts == 2 and as_ends < 2:
        return StampMeaning("start", "the rows then cover whole days")
    if as_ends == 2:
        if "24:00" in first.stamps.column.cells[np.flatnonzero(known)[ends[1]]]:
            return StampMeaning("end", "the days end at 24:00")
        if content == "prices" and to_wall(_MARKET_ZONE, times[ends])[0] % DAY_S == 0:
            return StampMeaning("start", "the rows then cover whole days of the European market")
        # Hours from 01:00 until 00:00 may also be the starts of a whole day in the next zone.
        fits_next_zone = step_s == HOUR_S and (content == "prices" or times[ends[0]] % DAY_S == 0)
        if as_starts < 2 and not fits_next_zone and not table.source.is_feed:
            return StampMeaning("end", "the rows then cover whole days")
        raise _question(first, "runs from one step after midnight until midnight")
    if content == "recording" and as_ends > as_starts and step_s < HOUR_S:
        raise _question(first, "begins one step after midnight, or stops at midnight")
    return None


def _question(first: Instants, sign: str) -> InputError:
    column = first.stamps.column
    problem = f"column {quoted(column.name)} {sign}, so each time may be the end or the start of its interval"
    return column.source.ask(problem, "stamps", "end", "start")
