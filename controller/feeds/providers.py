"""The HTTP request that each provider of prices or forecasts expects, and how often to send it."""

from dataclasses import dataclass, field
from urllib.parse import quote, urlencode

from controller.clock import as_datetime
from controller.series.formats.entsoe import AREAS
from controller.series.series import DAY_S, HOUR_S
from controller.site.equipment import Generator
from controller.site.feeds import Feed, PriceFeed
from controller.site.model import Site

_POLL_MINUTES = {"open-meteo": 60, "forecast-solar": 60}
_USUAL_POLL_MINUTES = 30
_CREDITS = {
    "energy-charts": "Market prices from Energy-Charts.info (Fraunhofer ISE), with fees and tax added.",
    "open-meteo": "Weather data from Open-Meteo.com, CC BY 4.0.",
}
_SOLCAST_REQUESTS_A_DAY = 8
"""A free account has ten a day for all its roofs together. Two are left for the owner's own use."""


@dataclass(frozen=True, slots=True)
class HttpRequest:
    """A GET request that `download` can send."""

    url: str = field(repr=False)
    """It may hold the token."""
    bearer: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)
    """Wherever it is sent, it must be kept out of messages."""


def poll_s(site: Site, feed: Feed) -> float:
    """The time between requests. The defaults stay within the providers' free allowances."""
    if feed.provider == "solcast" and not feed.poll_minutes:
        # Two secrets may hold the same key, so all the site's roofs are taken to share one account.
        roofs = sum(each.forecast.provider == "solcast" for each in site.generators)
        return DAY_S / max(1, _SOLCAST_REQUESTS_A_DAY // roofs)
    return 60 * (feed.poll_minutes or _POLL_MINUTES.get(feed.provider or "", _USUAL_POLL_MINUTES))


def credits_of(site: Site) -> list[str]:
    """The lines that a screen must show beside this site's prices and forecasts."""
    feeds = [site.tariff.dynamic, *(each.forecast for each in site.generators)]
    providers = {feed.provider for feed in feeds if feed}
    return [credit for provider, credit in _CREDITS.items() if provider in providers]


def price_request(feed: PriceFeed, token: str | None, since: float, now: float) -> HttpRequest:
    # Two days ahead is past the end of tomorrow, in any zone.
    start, end = (int(time // HOUR_S * HOUR_S) for time in (since, now + 2 * DAY_S + 2 * HOUR_S))
    area = feed.area or ""
    match feed.provider:
        case "entsoe":
            code = AREAS.get(area, area)
            first, last = (f"{as_datetime(time):%Y%m%d%H%M}" for time in (start, end))
            query = {
                "documentType": "A44",
                "in_Domain": code,
                "out_Domain": code,
                "periodStart": first,
                "periodEnd": last,
            }
            return _request(
                feed,
                "https://web-api.tp.entsoe.eu/api",
                query | {"securityToken": token or ""},
                token,
                bearer=False,
            )
        case "awattar":
            address = f"https://api.awattar.{area.lower()}/v1/marketdata"
            return _request(feed, address, {"start": str(start * 1000), "end": str(end * 1000)}, token)
        case "energy-charts":
            query = {"bzn": area, "start": str(start), "end": str(end)}
            return _request(feed, "https://api.energy-charts.info/price", query, token)
    return plain_request(feed, token)


def generator_request(site: Site, generator: Generator, token: str | None) -> HttpRequest:
    feed = generator.forecast
    latitude, longitude = (f"{each or 0:.4f}" for each in (site.forecast.latitude, site.forecast.longitude))
    match feed.provider:
        case "open-meteo":
            query = {
                "latitude": latitude,
                "longitude": longitude,
                "timeformat": "unixtime",
                "forecast_days": "4",
            }
            if generator.kind == "pv":
                query |= {"hourly": "shortwave_radiation"}
            else:
                query |= {"hourly": "wind_speed_10m,wind_speed_80m,wind_speed_120m", "wind_speed_unit": "ms"}
            return _request(feed, "https://api.open-meteo.com/v1/forecast", query, token)
        case "forecast-solar":
            # Their azimuth counts from south, with west positive.
            from_south = feed.facing_deg(site.forecast.latitude or 0) - 180
            plane = f"{feed.tilt_deg:g}/{from_south:g}/{generator.rated_kw:g}"
            path = f"{'/{token}' if token else ''}/estimate/{latitude}/{longitude}/{plane}"
            return _request(feed, "https://api.forecast.solar", {"time": "utc"}, token, path)
        case "solcast":
            path = f"/rooftop_sites/{feed.solcast_site}/forecasts"
            return _request(
                feed, "https://api.solcast.com.au", {"format": "json", "hours": "72"}, token, path
            )
    return plain_request(feed, token)


def plain_request(feed: Feed, token: str | None) -> HttpRequest:
    return _request(feed, "", {}, token)


def _request(
    feed: Feed, address: str, query: dict[str, str], token: str | None, path: str = "", bearer: bool = True
) -> HttpRequest:
    """The token goes where `{token}` stands, or else in a header."""
    base, _, own_query = (feed.url or address).partition("?")
    url = base.rstrip("/") + path if path else base
    if whole_query := "&".join(filter(None, [own_query, urlencode(query)])):
        url += "?" + whole_query
    in_header = bearer and "{token}" not in url
    return HttpRequest(
        url.replace("{token}", quote(token or "", safe="")), token if in_header else None, token
    )
