"""For each feed in the site file: how to request it, how to parse the answer, and where the data goes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from controller.feeds.cache import FeedData
from controller.feeds.providers import HttpRequest, generator_request, plain_request, price_request
from controller.forecast.outlook import Forecaster
from controller.forecast.power.wind import turbine_kw
from controller.series.currencies import first_beyond
from controller.series.formats.weather import parse_forecast
from controller.series.prices import parse_prices
from controller.series.series import DAY_S, Series
from controller.series.source import Source
from controller.site.equipment import Generator
from controller.site.feeds import Feed
from controller.site.forecasts import LOAD, forecast_limit_kw
from controller.site.model import Site
from controller.site.tariff import Dynamic

PRICES = "prices"

_FIRST_DAYS_OF_PRICES = 14
"""Days of past prices in the first request, so that estimates have two of each weekday."""
_WEATHER_LIMITS = {"irradiance_w_m2": (3000, "W/m²"), "wind_m_s": (150, "m/s")}
"""Well above the strongest sun and wind on earth."""


@dataclass(frozen=True, slots=True)
class Channel:
    """One feed of prices or of a forecast, and the functions that connect it to the forecaster."""

    name: str
    table: str
    """Of the site file."""
    feed: Feed
    settings: str
    """Everything that its values depend on."""
    request: Callable[[str | None, Series, float], HttpRequest]
    """From the token, what is known already, and the time."""
    parse: Callable[[bytes, Source], FeedData]
    deliver: Callable[[FeedData], None]


def channels(site: Site, forecaster: Forecaster) -> Iterator[Channel]:
    if site.tariff.dynamic and site.tariff.dynamic.has_source:
        yield _prices(site, site.tariff.dynamic, forecaster)
    if (feed := site.forecast.load).has_source:
        yield Channel(
            f"forecast:{LOAD}",
            "[forecast.load]",
            feed,
            feed.model_dump_json(),
            lambda token, _known, _now: plain_request(feed, token),
            lambda data, source: FeedData(
                _power(site, LOAD, parse_forecast(data, source, "load").series, source)
            ),
            lambda fetched: forecaster.set_forecast(LOAD, fetched.series),
        )
    yield from (_generation(site, each, forecaster) for each in site.generators if each.forecast.has_source)


def _power(site: Site, forecast_id: str, series: Series, source: Source) -> Series:
    if problem := first_beyond(series, forecast_limit_kw(site, forecast_id), "kW"):
        raise source.error(problem)
    return series


def _prices(site: Site, feed: Dynamic, forecaster: Forecaster) -> Channel:
    currency = site.tariff.currency

    def request(token: str | None, known: Series, now: float) -> HttpRequest:
        # Estimates need history, so ask from where the known prices end.
        earliest = now - _FIRST_DAYS_OF_PRICES * DAY_S
        since = max(earliest, min(known.ends[-1], now - DAY_S)) if len(known) else earliest
        return price_request(feed, token, since, now)

    def parse(data: bytes, source: Source) -> FeedData:
        prices = parse_prices(data, source, "EUR" if feed.exchange_rate else currency)
        if prices.currency not in (None, currency) and not feed.exchange_rate:
            raise source.error(
                f"its prices are in {prices.currency} and the tariff is in {currency}; "
                f"give exchange_rate, in {currency} for one {prices.currency}, in [tariff.dynamic]"
            )
        if prices.currency == currency and feed.exchange_rate not in (None, 1):
            raise source.error(
                f"its prices are in {currency} already; remove exchange_rate from [tariff.dynamic]"
            )
        if prices.is_exaa_auction and not feed.series:
            raise source.error(
                "has only sequence 2, EXAA's auction, and not the day-ahead prices of sequence 1; "
                f"if your tariff follows EXAA, give {source.spell('series', '2')}"
            )
        if problem := first_beyond(prices.series, site.tariff.market_limit_per_kwh, "per kWh"):
            raise source.error(problem)
        return FeedData(prices.series, licence=prices.licence)

    settings = feed.model_dump_json(exclude={"buy", "sell", "poll_minutes"}) + currency
    return Channel(
        PRICES,
        "[tariff.dynamic]",
        feed,
        settings,
        request,
        parse,
        lambda fetched: forecaster.prices.set_market(fetched.series),
    )


def _generation(site: Site, generator: Generator, forecaster: Forecaster) -> Channel:
    feed = generator.forecast

    def parse(data: bytes, source: Source) -> FeedData:
        forecast = parse_forecast(data, source, generator.kind, generator.rated_kw, feed.hub_height_m)
        if forecast.quantity == "power_kw":
            return FeedData(_power(site, generator.id, forecast.series, source))
        if problem := first_beyond(forecast.series, *_WEATHER_LIMITS[forecast.quantity]):
            raise source.error(problem)
        if forecast.quantity == "wind_m_s":
            return FeedData(turbine_kw(generator, forecast.series, forecast.height_m), from_weather=True)
        from controller.forecast.power.sky import Sky

        return FeedData(Sky(site, generator).under(forecast.series), from_weather=True)

    return Channel(
        f"forecast:{generator.id}",
        f"the forecast of {generator.id}",
        feed,
        f"{feed.model_dump_json()} {generator.rated_kw} {site.forecast.latitude} {site.forecast.longitude}",
        lambda token, _known, _now: generator_request(site, generator, token),
        parse,
        lambda fetched: forecaster.set_forecast(
            generator.id, fetched.series, from_weather=fetched.from_weather
        ),
    )
