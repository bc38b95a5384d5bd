"""The site file's `[tariff]` table and its parts. `controller.tariff` makes prices and bills from it."""

import re
from datetime import date, time
from typing import Annotated, Literal, Self, TypeVar, get_args

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from controller.inputs.schema import Model, suggestion
from controller.series.currencies import MAX_PER_KWH, highest_price_per_kwh, units_per_eur
from controller.series.series import Floats
from controller.site.feeds import PriceFeed

_TYPICAL_MARKET_EUR_PER_KWH = 0.10
"""A round figure near the mean of European day-ahead prices. It is used only while no price is known."""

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


def _currency(code: str) -> str:
    if not re.fullmatch("[A-Za-z]{3}", code):
        raise ValueError(f'should be a code of three letters such as "EUR", not {code!r}')
    return code.upper()


def public_holidays(region: str, years: range) -> list[date]:
    """`region` is a country, "NL", or a part of one, "DE-BY"."""
    from holidays import country_holidays

    country, _, part = region.partition("-")
    try:
        return list(country_holidays(country, subdiv=part or None, years=years))
    except (NotImplementedError, TypeError):
        raise ValueError(
            f'no holidays are known for {region!r}; use a code such as "NL" or "DE-BY"'
        ) from None


def _region(region: str) -> str:
    public_holidays(region, range(0))
    return region


_Price = TypeVar("_Price", float, Floats)
Money = Annotated[float, Field(ge=-1e6, le=1e6, strict=True)]
Charge = Annotated[float, Field(ge=0, le=1e7, strict=True)]
MinuteOfDay = Annotated[int, BeforeValidator(_minute_of_day)]
MonthAndDay = Annotated[int, BeforeValidator(_month_and_day)]
"""615 for 15 June."""


class Period(Model):
    """A `[[tariff.periods]]` table: time-of-use prices. Hours after midnight count with the day before."""

    days: Annotated[tuple[Day, ...], BeforeValidator(_days), Field(min_length=1)] = DAYS
    months: Annotated[tuple[Annotated[int, Field(ge=1, le=12, strict=True)], ...], Field(min_length=1)] = (
        tuple(range(1, 13))
    )
    first_day: MonthAndDay = 101
    last_day: MonthAndDay = 1231
    from_minute: Annotated[MinuteOfDay, Field(alias="from")] = 0
    to_minute: Annotated[MinuteOfDay, Field(alias="to")] = 24 * 60
    buy_per_kwh: Money | None = None
    sell_per_kwh: Money | None = None
    buy_fee_per_kwh: Money | None = None
    """In place of the dynamic tariff's `buy.fee_per_kwh`: a network fee that varies by the hour."""
    sell_fee_per_kwh: Money | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if {self.buy_per_kwh, self.sell_per_kwh, self.buy_fee_per_kwh, self.sell_fee_per_kwh} == {None}:
            raise ValueError("sets no price; give buy_per_kwh or sell_per_kwh")
        if self.from_minute == self.to_minute or self.from_minute == 24 * 60:
            raise ValueError("from and to leave no time; leave both out for the whole day")
        return self


class Markup(Model):
    """A dynamic tariff's `buy` or `sell` table: (market price × `factor` + `fee_per_kwh`), plus tax."""

    factor: Annotated[float, Field(ge=0, le=1e4, strict=True)] = 1
    fee_per_kwh: Money = 0
    tax_percent: Annotated[float, Field(ge=0, le=100, strict=True)] = 0

    def price(self, market: _Price, fee_per_kwh: _Price) -> _Price:
        """The fee is an argument, since a period may replace it."""
        return (market * self.factor + fee_per_kwh) * (1 + self.tax_percent / 100)


class Dynamic(PriceFeed):
    """The `[tariff.dynamic]` table: where market prices come from, and what is added to them."""

    exchange_rate: Annotated[float, Field(gt=0, le=1e6, strict=True)] | None = None
    """The tariff's currency for one unit of the market's."""
    buy: Markup = Markup()
    sell: Markup | None = None
    """Without it, exports earn the fixed `sell_per_kwh`."""


def _or_typical_price(given: object, info: ValidationInfo) -> object:
    """A dynamic tariff's missing `buy_per_kwh` is a typical market price, with the tariff's fees and tax."""
    if given is not None:
        return given
    if not {"currency", "sell_per_kwh", "dynamic"} <= info.data.keys():
        return 0.0  # One of them is wrong. That is reported, and the file is refused.
    if (dynamic := info.data["dynamic"]) is None:
        raise ValueError("is required, unless there is a [tariff.dynamic] table")
    market = _TYPICAL_MARKET_EUR_PER_KWH * (
        units_per_eur(info.data["currency"]) or dynamic.exchange_rate or 1
    )
    price = dynamic.buy.price(market, dynamic.buy.fee_per_kwh)
    # Below the selling price, it would make the battery trade on a guess.
    return max(price, info.data["sell_per_kwh"])


class Tariff(Model):
    """The `[tariff]` table: energy prices, the demand charge, and what drivers pay and earn."""

    currency: Annotated[str, AfterValidator(_currency)]
    sell_per_kwh: Money = 0
    driver_per_kwh: Charge = 0
    v2g_reward_per_kwh: Charge = 0
    demand_charge_per_kw: Charge = 0
    periods: Annotated[tuple[Period, ...], Field(max_length=500)] = ()
    """Later periods override earlier ones."""
    holiday_region: Annotated[str, AfterValidator(_region)] | None = None
    holidays: tuple[Annotated[date, BeforeValidator(str)], ...] = ()
    dynamic: Dynamic | None = None
    buy_per_kwh: Annotated[
        Money, BeforeValidator(_or_typical_price), Field(default=None, validate_default=True)
    ]
    """With a dynamic tariff, the price for as long as no market price is known or can be estimated.
    It comes after the keys that its default is worked out from."""

    @property
    def market_limit_per_kwh(self) -> float:
        """The largest market price that is accepted, in the market's currency.

        After the exchange rate, factor and tax, it is the highest price of the tariff's currency.
        """
        dynamic = self.dynamic or Dynamic()
        gains = [each.factor * (1 + each.tax_percent / 100) for each in (dynamic.buy, dynamic.sell) if each]
        gain = (dynamic.exchange_rate or 1) * max(1, *gains)
        return min(highest_price_per_kwh(self.currency) / gain, MAX_PER_KWH)

    @model_validator(mode="after")
    def _periods_can_apply(self) -> Self:
        for n, period in enumerate(self.periods):
            if set(period.days) == {"holidays"} and not (self.holidays or self.holiday_region):
                raise ValueError(f"periods[{n}] is for holidays, but there is no holiday_region or holidays")
            if period.buy_fee_per_kwh is not None and not self.dynamic:
                raise ValueError(f"periods[{n}].buy_fee_per_kwh needs [tariff.dynamic]")
            if period.sell_fee_per_kwh is not None and not (self.dynamic and self.dynamic.sell):
                raise ValueError(f"periods[{n}].sell_fee_per_kwh needs sell in [tariff.dynamic]")
        return self
