"""Keeping prices and forecasts fresh."""

import asyncio
from collections.abc import Mapping
from pathlib import Path

from controller.clock import Clock
from controller.forecast.outlook import Forecaster
from controller.series.prices import read_prices
from controller.site.model import Site


class Feeds:
    def __init__(self, site: Site, forecaster: Forecaster, clock: Clock, state_dir: Path | None) -> None:
        if site.tariff.dynamic and site.tariff.dynamic.file:
            forecaster.prices.set_market(read_prices(site.tariff.dynamic.file, timezone=site.zone).series)

    async def run(self) -> None:
        await asyncio.Event().wait()

    def troubles(self) -> Mapping[str, str]:
        return {}
