"""The rough size of each currency, which tells a high price from a wrong one."""

from controller.clock import as_datetime
from controller.series.series import Series

MAX_PER_KWH = 1e6
"""In any currency. With the largest fee and tax, such a price still fits the planner's range."""
_MAX_EUR_PER_KWH = 100
"""Several times the price cap of a wholesale market, so that no real price spike is refused."""

_CURRENCIES_BY_UNITS_PER_EUR = {
    1: "EUR USD GBP CHF CAD AUD NZD SGD BGN",
    5: "PLN RON BRL ILS MYR AED SAR",
    10: "SEK NOK DKK CNY HKD",
    30: "CZK ZAR MXN THB TWD",
    150: "JPY ISK INR RSD",
    400: "HUF",
    1500: "KRW CLP",
}
_UNITS_PER_EUR = {
    code: units for units, codes in _CURRENCIES_BY_UNITS_PER_EUR.items() for code in codes.split()
}


def units_per_eur(currency: str) -> float | None:
    """The rough worth of a euro in this currency, or None if it is not listed. Too rough to convert with."""
    return _UNITS_PER_EUR.get(currency)


def highest_price_per_kwh(currency: str) -> float:
    """The largest market price, positive or negative, that is accepted in this currency."""
    units = units_per_eur(currency)
    return _MAX_EUR_PER_KWH * units if units else MAX_PER_KWH


def first_beyond(series: Series, limit: float, unit: str) -> str | None:
    """A message about the first value that is further from zero than `limit`, or None if there is none."""
    beyond = abs(series.values) > limit
    if not beyond.any():
        return None
    step = beyond.argmax()
    when = as_datetime(series.starts[step]).isoformat()
    return f"at {when}: {series.values[step]:g} {unit} is beyond the limit of ±{limit:g}; check its unit"
