"""NEM12, the Australian format for interval meter data.

A 200 record names a meter's channel, with its unit and its step. Each 300 record below it is one day.
400 records give the quality of parts of the day above them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from controller.series.series import DAY_S
from controller.series.source import Source
from controller.series.tables.column import quoted
from controller.series.tables.finding import SeparatedText
from controller.series.tables.table import BLANKS, MAX_ROWS, Row, Table
from controller.series.tables.units import KW_IN, KWH_IN

_MARKET_OFFSET = "+1000"
"""All times are in Australian Eastern Standard Time, in every state and all year."""
_DIRECTIONS = {"E": "import", "B": "export"}
"""By the first letter of the channel, as the site sees it. Other letters are reactive or check channels."""
_NO_DATA = "N"
"""The quality flag of intervals whose zeros are not measurements."""


@dataclass(frozen=True, slots=True)
class _Channel:
    """What a 200 record says."""

    meter: str
    suffix: str
    unit: str
    step_s: int


@dataclass(frozen=True, slots=True)
class _Day:
    """A 300 record."""

    line: int
    channel: _Channel
    start: int
    values: list[str]


def nem12_table(split: SeparatedText) -> Table | None:
    """Return a row for each interval of active energy, or None if the text is not NEM12."""
    # Some retailers leave out the 100 record.
    kinds = [cells[0] for _, cells in split.head if len(cells) > 8 and cells[0] in ("200", "300")]
    has_channel = any(
        cells[0] == "200" and cells[4][:1].isalpha() for _, cells in split.head if len(cells) > 8
    )
    if kinds[:2] != ["200", "300"] or not has_channel:
        return None
    days = [
        day
        for day in _days(split)
        if day.channel.suffix[:1] in _DIRECTIONS and day.channel.unit.lower() in KW_IN | KWH_IN
    ]
    if not days:
        raise split.source.error("is NEM12 with no channel of active energy, such as E1 or B1")

    def rows() -> Iterator[Row]:
        for day in days:
            channel = day.channel
            labels = [channel.meter, f"{_DIRECTIONS[channel.suffix[0]]} {channel.suffix}", channel.unit]
            for n, value in enumerate(day.values):
                start = day.start + n * channel.step_s
                yield day.line, [str(start), str(start + channel.step_s), *labels, value]

    names = ["start", "end", "meter id", "direction", "unit", "value"]
    return Table(split.source, names, rows, decimal=split.decimal, provider="NEM12")


def _days(split: SeparatedText) -> list[_Day]:
    source = split.source
    days: list[_Day] = []
    channel = None
    count = 0
    for line, row in split.rows():
        cells = [cell.strip(BLANKS) for cell in row]
        if cells[0] == "200":
            channel = _channel(cells, source, line)
        elif cells[0] == "300" and channel:
            days.append(_day(cells, channel, source, line))
            if (count := count + len(days[-1].values)) > MAX_ROWS:
                raise source.error(f"has more than the limit of {MAX_ROWS:,} intervals")
        elif cells[0] == "400" and days and len(cells) > 3 and cells[3].startswith(_NO_DATA):
            values = days[-1].values
            first, last = (int(cell) if cell.isdecimal() and len(cell) < 5 else 0 for cell in cells[1:3])
            if not 1 <= first <= last <= len(values):
                raise source.error(f"line {line}: the 400 record does not name intervals of its day")
            values[first - 1 : last] = [""] * (last - first + 1)
        elif channel and cells[0] not in ("100", "400", "500", "900"):
            source.note(f"line {line}: skipped, because {quoted(cells[0])} is no type of NEM12 record")
    return days


def _channel(cells: list[str], source: Source, line: int) -> _Channel:
    if len(cells) < 9 or cells[8] not in ("1", "5", "10", "15", "30", "60"):
        raise source.error(
            f"line {line}: the 200 record has no interval length, such as 30, in its ninth field"
        )
    return _Channel(cells[1], cells[4].upper(), cells[7], int(cells[8]) * 60)


def _day(cells: list[str], channel: _Channel, source: Source, line: int) -> _Day:
    count = DAY_S // channel.step_s
    quality = cells[count + 2] if len(cells) > count + 2 else ""
    if not quality[:1].isalpha() or cells[count + 1][:1].isalpha():
        raise source.error(
            f"line {line}: the 300 record does not have {count} values and then a quality flag"
        )
    try:
        start = datetime.strptime(cells[1] + _MARKET_OFFSET, "%Y%m%d%z")
    except ValueError:
        raise source.error(f"line {line}: {quoted(cells[1])} is not a date such as 20240131") from None
    values = [""] * count if quality.startswith(_NO_DATA) else cells[2 : count + 2]
    return _Day(line, channel, int(start.timestamp()), values)
