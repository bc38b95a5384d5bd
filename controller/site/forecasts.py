"""Where the site is, and what its forecasts are made from."""

from controller.inputs.schema import Model


class SiteForecast(Model):
    """The `[forecast]` table."""


class GeneratorForecast(Model):
    """A generator's `forecast` table."""
