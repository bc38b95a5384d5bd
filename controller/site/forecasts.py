"""Where the site is, and what its forecasts are made from."""

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from controller.inputs.schema import Model
from controller.series.source import PowerOptions
from controller.site.feeds import Feed

if TYPE_CHECKING:
    from controller.site.model import Site

LOAD = "load"
"""Stands for the other load wherever a generator's id could."""

MAX_FORECAST_KW = 1e6
"""On any site. It is well within the planner's range."""
_TIMES_THE_RATING = 10
"""A forecast this far above what the equipment can carry is in the wrong unit."""
_KEYS_OF_KIND = {"pv": {"tilt_deg", "azimuth_deg", "method"}, "wind": {"hub_height_m", "power_curve"}}

NotNegative = Annotated[float, Field(ge=0, le=1e6, strict=True)]


class PowerFeed(Feed, PowerOptions):
    provider: Literal["open-meteo", "forecast-solar", "solcast"] | None = None


class SiteForecast(Model):
    """The `[forecast]` table."""

    latitude: Annotated[float, Field(ge=-90, le=90, strict=True)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180, strict=True)] | None = None
    """By default, those of the time zone's city."""
    load: PowerFeed = PowerFeed()

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("latitude and longitude go together")
        if self.load.provider:
            raise ValueError("no provider forecasts load; give a file or url")
        return self


class GeneratorForecast(PowerFeed):
    """A generator's `forecast` table."""

    tilt_deg: Annotated[float, Field(ge=0, le=90, strict=True)] = 10
    azimuth_deg: Annotated[float, Field(ge=0, le=360, strict=True)] | None = None
    """Clockwise from north; by default the panels face the equator."""
    method: Literal["clear-sky", "weather-types"] = "clear-sky"
    hub_height_m: Annotated[float, Field(ge=2, le=300, strict=True)] = 30
    power_curve: Annotated[tuple[tuple[NotNegative, NotNegative], ...], Field(min_length=2)] | None = None
    """Pairs of m/s and kW. Above the last speed the turbine stops."""
    solcast_site: Annotated[str, Field(pattern=r"^[\w-]{1,60}$")] | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if any(low[0] >= high[0] for low, high in pairwise(self.power_curve or ())):
            raise ValueError("the speeds in power_curve must rise")
        if (self.provider == "solcast") != (self.solcast_site is not None):
            raise ValueError('provider = "solcast" and solcast_site go together')
        if self.method == "weather-types" and self.provider in ("forecast-solar", "solcast"):
            raise ValueError(f'method = "weather-types" has no use beside {self.provider}, which gives power')
        return self

    def facing_deg(self, latitude: float) -> float:
        return self.azimuth_deg if self.azimuth_deg is not None else 180 if latitude >= 0 else 0


def forecast_limit_kw(site: "Site", forecast_id: str) -> float:
    """The largest power that a forecast of this generator, or of the other load, may hold."""
    ratings_kw = {each.id: each.rated_kw for each in site.generators}
    batteries_kw = sum(each.max_discharge_kw for each in site.batteries)
    ratings_kw[LOAD] = site.grid.import_limit_kw + sum(ratings_kw.values()) + batteries_kw
    return min(_TIMES_THE_RATING * ratings_kw[forecast_id], MAX_FORECAST_KW)


def forecast_problems(site: "Site") -> Iterator[str]:
    """The mistakes that only the site as a whole shows."""
    for n, generator in enumerate(site.generators):
        forecast, place = generator.forecast, f"generators[{n}].forecast"
        other_kind = "wind" if generator.kind == "pv" else "pv"
        for key in sorted(forecast.model_fields_set & _KEYS_OF_KIND[other_kind]):
            yield f'{place}.{key}: is for kind = "{other_kind}"'
        if generator.kind == "wind":
            if forecast.provider not in (None, "open-meteo"):
                yield f"{place}.provider: {forecast.provider} forecasts only PV"
            if forecast.model_fields_set & _KEYS_OF_KIND["wind"] and not forecast.has_source:
                yield f"{place}: hub_height_m and power_curve need a file, url or provider of wind"
        if forecast.provider in ("open-meteo", "forecast-solar") and site.forecast.latitude is None:
            yield f"{place}.provider: {forecast.provider} needs latitude and longitude in [forecast]"
