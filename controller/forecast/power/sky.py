"""A PV array's power from the sun's position and the irradiance, using pvlib."""

import re
from datetime import datetime
from importlib.resources import files
from zoneinfo import ZoneInfo

import numpy as np
from pvlib import atmosphere, clearsky, irradiance, solarposition

from controller.forecast.power.history import BIN_S, BINS_PER_DAY
from controller.series.series import DAY_S, HOUR_S, Floats, Series
from controller.site.equipment import Generator
from controller.site.model import Site

_YEAR_DAYS = 365.2422
_LINKE_TURBIDITY = 3.0
"""The haze of a clear sky, without unit. 3 is typical of middle latitudes."""
_PERFORMANCE_RATIO = 0.85
"""Of rated power at 1000 W/m², after heat, dirt, cables and the inverter."""


def _place_of(site: Site) -> tuple[float, float]:
    """Latitude and longitude."""
    if site.forecast.latitude is not None and site.forecast.longitude is not None:
        return site.forecast.latitude, site.forecast.longitude
    return _city_of(site.zone) or _meridian_of(site.zone)


def _city_of(zone: ZoneInfo) -> tuple[float, float] | None:
    table = files("tzdata").joinpath("zoneinfo", "zone.tab").read_text(encoding="utf-8")
    match = re.search(rf"([-+]\d\d)(\d\d)\d*([-+]\d\d\d)(\d\d)\d*\t{re.escape(zone.key)}\s", table)
    if not match:
        return None
    latitude, longitude = (int(match[n]) + int(match[n][0] + match[n + 1]) / 60 for n in (1, 3))
    return latitude, longitude


def _meridian_of(zone: ZoneInfo) -> tuple[float, float]:
    """For names such as CET and US/Pacific. Summer time in January means the south."""
    january, july = (float(datetime(2024, month, 15, tzinfo=zone).strftime("%z")) / 100 for month in (1, 7))
    return -35 if january > july else 45 if january < july else 25, 15 * min(january, july)


class Sky:
    """One array's power under a clear sky, or under forecast irradiance. PV forecasts and feeds use it."""

    def __init__(self, site: Site, generator: Generator) -> None:
        self._latitude, self._longitude = _place_of(site)
        self._tilt_deg, self._azimuth_deg = (
            generator.forecast.tilt_deg,
            generator.forecast.facing_deg(self._latitude),
        )
        self._rated_kw = generator.rated_kw
        # One year stands for all, so that the control loop only looks up.
        year = (np.arange(366 * BINS_PER_DAY) + 0.5) * BIN_S
        self._clear_kw = self._power_kw(year, self._clear_irradiance(year)).reshape(366, -1)

    def clear_kw(self, first: int, count: int) -> Floats:
        """For `count` quarter-hours."""
        day, within = divmod(first, BINS_PER_DAY)
        days = np.arange(day, (first + count) // BINS_PER_DAY + 1) % _YEAR_DAYS
        return self._clear_kw[days.astype(np.int64)].ravel()[within : within + count]

    def under(self, forecast_w_m2: Series) -> Series:
        """Power from global irradiance. Within each of its steps, power follows the sun."""
        start = forecast_w_m2.starts[0] // BIN_S * BIN_S
        cuts = forecast_w_m2.cut(
            np.arange(start, min(forecast_w_m2.ends[-1], start + 4000 * DAY_S) + BIN_S, BIN_S)
        )
        middles = (cuts[:-1] + cuts[1:]) / 2
        clear = self._clear_irradiance(middles) + 1
        steps = forecast_w_m2.ends.searchsorted(middles)
        shape = clear * np.bincount(steps)[steps] / np.bincount(steps, clear)[steps]
        given = forecast_w_m2.sample(middles)
        kw = self._power_kw(middles, np.nan_to_num(given).clip(0) * shape)
        return Series.between(cuts, np.where(np.isnan(given), np.nan, kw))

    def _sun(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Zenith and azimuth in degrees, and the day of the year."""
        day = times / DAY_S % _YEAR_DAYS + 1
        declination = solarposition.declination_spencer71(day)
        solar_hours = (
            times % DAY_S / HOUR_S + self._longitude / 15 + solarposition.equation_of_time_spencer71(day) / 60
        )
        latitude, hour_angle = np.radians(self._latitude), np.radians(solar_hours % 24 * 15 - 180)
        zenith = solarposition.solar_zenith_analytical(latitude, hour_angle, declination)
        azimuth = solarposition.solar_azimuth_analytical(latitude, hour_angle, declination, zenith)
        return np.degrees(zenith), np.degrees(azimuth), day

    def _clear_irradiance(self, times: Floats) -> Floats:
        zenith, _, day = self._sun(times)
        with np.errstate(divide="ignore", invalid="ignore"):
            sky = clearsky.ineichen(
                zenith,
                atmosphere.get_relative_airmass(zenith),
                _LINKE_TURBIDITY,
                dni_extra=irradiance.get_extra_radiation(day),
            )
        level: Floats = np.nan_to_num(sky["ghi"])
        return level

    def _power_kw(self, times: Floats, global_w_m2: Floats) -> Floats:
        zenith, azimuth, day = self._sun(times)
        parts = irradiance.erbs(global_w_m2, zenith, day)
        on_plane = irradiance.get_total_irradiance(
            self._tilt_deg, self._azimuth_deg, zenith, azimuth, parts["dni"], global_w_m2, parts["dhi"]
        )
        share: Floats = np.nan_to_num(on_plane["poa_global"]) / 1000 * _PERFORMANCE_RATIO
        return np.minimum(np.maximum(share, 0), 1) * self._rated_kw
