"""Limits on forecasts, and the checks of forecast settings that need the whole site."""

from collections.abc import Iterator

from controller.site.model import Site

LOAD = "load"
"""Stands for the other load wherever a generator's id could."""

MAX_FORECAST_KW = 1e6
"""On any site. It is well within the planner's range."""
_TIMES_THE_RATING = 10
"""A forecast this far above what the equipment can carry is in the wrong unit."""
_KEYS_OF_KIND = {"pv": {"tilt_deg", "azimuth_deg", "method"}, "wind": {"hub_height_m", "power_curve"}}


def forecast_limit_kw(site: Site, forecast_id: str) -> float:
    """The largest power that a forecast of this generator, or of the other load, may hold."""
    ratings_kw = {each.id: each.rated_kw for each in site.generators}
    batteries_kw = sum(each.max_discharge_kw for each in site.batteries)
    ratings_kw[LOAD] = site.grid.import_limit_kw + sum(ratings_kw.values()) + batteries_kw
    return min(_TIMES_THE_RATING * ratings_kw[forecast_id], MAX_FORECAST_KW)


def forecast_problems(site: Site) -> Iterator[str]:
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
