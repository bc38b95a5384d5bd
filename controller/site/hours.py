"""`Hours`, the days, seasons and times of day in which a price or a charge applies."""

import re
from datetime import date, time
from typing import Annotated, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from controller.inputs.schema import Model, suggestion

ALL_MONTHS = tuple(range(1, 13))

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holidays"]
DAYS: tuple[Day, ...] = get_args(Day)
"""A holiday is a day of its own kind: it is no longer a Monday, or a weekday."""

_DAY_NAMES: dict[str, tuple[Day, ...]] = {
    **{day: (day,) for day in DAYS},
    **{
        name: (day,)
        for name, day in zip(
            ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"), DAYS, strict=False
        )
    },
    "weekdays": DAYS[:5],
    "weekends": DAYS[5:],
    "all": DAYS,
}


def _days(given: object) -> tuple[Day, ...]:
    names = [str(name).lower() for name in (given if isinstance(given, list | tuple) else [given])]
    for name in names:
        if name not in _DAY_NAMES:
            hint = (
                suggestion(name, _DAY_NAMES) or '; use "weekdays", "weekends", "holidays" or "mon" to "sun"'
            )
            raise ValueError(f"unknown day {name!r}{hint}")
    return tuple(day for name in names for day in _DAY_NAMES[name])


def _minute_of_day(given: object) -> int:
    match = re.fullmatch(r"(\d\d?):([0-5]\d)(:00)?", str(given)) if isinstance(given, str | time) else None
    if not match or (minute := int(match[1]) * 60 + int(match[2])) > 24 * 60:
        raise ValueError(f'should be a time from "00:00" to "24:00", not {str(given)!r}')
    return minute


def _month_and_day(given: object) -> int:
    try:
        day = date.fromisoformat(f"2000-{given}")
    except ValueError:
        raise ValueError(f'should be a month and day such as "06-15", not {str(given)!r}') from None
    return day.month * 100 + day.day


MinuteOfDay = Annotated[int, BeforeValidator(_minute_of_day, json_schema_input_type=str)]
MonthAndDay = Annotated[int, BeforeValidator(_month_and_day, json_schema_input_type=str)]
"""615 for 15 June."""
Month = Annotated[int, Field(ge=1, le=12, strict=True)]
Months = Annotated[tuple[Month, ...], Field(min_length=1)]


class Hours(Model):
    """Some hours of some days, on the local clock. Hours after midnight count with the day before."""

    days: Annotated[
        tuple[Day, ...], BeforeValidator(_days, json_schema_input_type=list[str]), Field(min_length=1)
    ] = DAYS
    """Such as "weekdays", "holidays" or ["sat", "sun"]."""
    months: Months = ALL_MONTHS
    """From 1 for January."""
    first_day: MonthAndDay = 101
    """A month and day, such as "06-15"."""
    last_day: MonthAndDay = 1231
    """The last month and day that is included."""
    from_minute: Annotated[MinuteOfDay, Field(alias="from")] = 0
    """The start, written as a time of day such as "07:00"."""
    to_minute: Annotated[MinuteOfDay, Field(alias="to")] = 24 * 60
    """The end, written as a time of day up to "24:00"."""

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if self.from_minute == self.to_minute or self.from_minute == 24 * 60:
            raise ValueError("from and to leave no time; leave both out for the whole day")
        return self
