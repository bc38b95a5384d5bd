"""Reading market prices from providers' downloads, or from any table of time and price."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo

from controller.series.currencies import MAX_PER_KWH, first_beyond, highest_price_per_kwh
from controller.series.formats.markets import PROVIDERS, is_exaa_auction, with_conventions
from controller.series.series import Series
from controller.series.source import SeriesOptions, Source, make_source, source_of_argument
from controller.series.tables.column import listed, quoted
from controller.series.tables.documents import load, open_table
from controller.series.tables.layout import lay_out
from controller.series.tables.table import Table
from controller.series.tables.timeline import ColumnSeries, read_series
from controller.series.tables.units import CURRENCIES, PriceUnit, squashed

_PRICE_WORD = re.compile(
    "price|preis|prijs|pris|prix|precio|prezzo|preco|cena|hinta|tarif|vat$|^(rrp|lb?mp|pun)$"
)
_NOT_A_PRICE = re.compile("demand|volume|quantity|menge|consumption|generation")


@dataclass(frozen=True, slots=True)
class Prices:
    """The prices in one file or answer."""

    currency: str | None
    """None where neither the file nor the `unit` option says."""
    series: Series
    """Per kWh, in whole units of the currency."""
    licence: str | None = None
    """The credit and terms of use that came with them."""
    is_exaa_auction: bool = False
    """They are from EXAA's morning auction, and not the day-ahead prices that suppliers bill."""


def read_prices(path: Path, **options: str | ZoneInfo | None) -> Prices:
    """Read a file of prices. The options are those of `SeriesOptions`: `series`, `unit` and more."""
    source = make_source(path, SeriesOptions, options)
    return parse_prices(load(source), source)


def load_prices(argument: str | Path, site_zone: ZoneInfo, currency: str) -> Series:
    """Read a command's `FILE#option=value` as market prices per kWh, for a site that pays in `currency`."""
    source = source_of_argument(argument, SeriesOptions, site_zone)
    prices = parse_prices(load(source), source, currency)
    if prices.currency not in (None, currency):
        source.note(f"its prices are in {prices.currency} and the site's in {currency}")
    if problem := first_beyond(prices.series, highest_price_per_kwh(prices.currency or currency), "per kWh"):
        raise source.error(problem)
    return prices.series


def parse_prices(data: bytes, source: Source, preferred_currency: str = "EUR") -> Prices:
    """Read prices from the bytes of a file or of a provider's answer."""
    table = with_conventions(open_table(data, source, PROVIDERS))
    if table.provider in ("NEM12", "Green Button"):
        raise source.error(f"is meter data in the format {table.provider}, not prices")
    layout = lay_out(table)
    columns = _price_columns(table, layout.numeric)
    default = table.default_column or _default_column([table.names[n] for n in columns], preferred_currency)
    reading = read_series(replace(table, default_column=default), layout, columns)
    unit = _unit(table, reading)
    series = Series(reading.series.starts, reading.series.ends, reading.series.values / unit.divisor)
    if problem := first_beyond(series, MAX_PER_KWH, "per kWh"):
        raise source.error(f"column {quoted(reading.name)} {problem}")
    return Prices(unit.currency, series, table.licence, is_exaa_auction(reading.labels))


def _price_columns(table: Table, numeric: list[int]) -> list[int]:
    def is_price(n: int) -> bool:
        unit = PriceUnit.parse(table.names[n])
        has_unit = unit.energy and (unit.names_money or re.search(r"(?i)/|per", table.names[n]))
        return bool(has_unit or _PRICE_WORD.search(squashed(table.names[n])))

    filled = [n for n in numeric if table.samples[n]]
    columns = [n for n in numeric if is_price(n)] or [
        n for n in filled if not _NOT_A_PRICE.search(squashed(table.names[n]))
    ]
    if wanted := table.source.option("series"):
        columns += [n for n in filled if n not in columns and squashed(table.names[n]) == squashed(wanted)]
    if not columns:
        raise table.source.error(f"no column holds prices among {listed(table.names)}")
    return columns


def _default_column(names: list[str], currency: str) -> str | None:
    """Pick a column without asking: day-ahead before intraday, and then the preferred currency."""
    names = [name for name in names if "intraday" not in squashed(name)] or names
    stems = {re.sub("|".join([*sorted(CURRENCIES), "€", "£"]), "", squashed(name)) for name in names}
    if len(names) > 1 and len(stems) == 1:
        names = [name for name in names if PriceUnit.parse(name).currency == currency]
    return names[0] if len(names) == 1 else None


def _unit(table: Table, reading: ColumnSeries) -> PriceUnit:
    """Combine all that the file, the option and the provider say about the unit. They must agree."""
    source = table.source
    said = [PriceUnit.parse(text) for text in (reading.name, reading.unit, table.unit)]
    if not any(each.energy for each in said) and (title := PriceUnit.parse(table.title)).energy:
        said += [title] if title.names_money else []
    if source.options.unit is not None:
        said.append(PriceUnit.parse(source.options.unit))
        if said[-1].energy is None:
            raise source.ask(
                f"{quoted(source.options.unit)} is not a unit of price", "unit", "EUR/MWh", "ct/kWh"
            )
    if table.usual_unit and not any(each.energy for each in said):
        said.append(PriceUnit.parse(table.usual_unit))
    energies = {each.energy for each in said if each.energy}
    currencies = {each.currency for each in said if each.currency}
    # A bare currency, as in a column of its own, goes with cents as well as with whole units.
    small = {each.in_hundredths for each in said if each.in_hundredths or (each.names_money and each.energy)}
    if not energies:
        money = "ct" if True in small else next(iter(currencies), "$" if "$" in reading.name else "EUR")
        problem = f"column {quoted(reading.name)} does not say whether its prices are per kWh or per MWh"
        raise source.ask(problem, "unit", f"{money}/kWh", f"{money}/MWh")
    if len(energies) > 1 or len(currencies) > 1 or len(small) > 1:
        texts = [text for text in (reading.name, reading.unit, table.unit, source.options.unit) if text]
        raise source.error(f"these disagree about the unit of the prices: {listed(texts)}")
    return PriceUnit(next(iter(currencies), None), energies.pop(), True in small, names_money=True)
