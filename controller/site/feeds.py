"""Where prices and forecasts are fetched from."""

from controller.inputs.schema import RelativePath
from controller.series.source import SeriesOptions


class PriceFeed(SeriesOptions):
    file: RelativePath | None = None
