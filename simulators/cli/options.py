"""The arguments that say which scenario to simulate."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import structlog
import typer

from controller.cli.options import parse_time
from controller.inputs.errors import InputError
from controller.series.series import DAY_S
from controller.site.model import Site
from simulators.backtest.setting import with_site_prices
from simulators.scenarios.invented import invent
from simulators.scenarios.replay import DriverMode, SeriesFiles, replay, with_series, with_v2g
from simulators.scenarios.scenario import Scenario

log = structlog.get_logger()

LONGEST_DAYS = 800  # Over two years. The limit bounds a scenario's memory.

SessionFiles = Annotated[
    list[str] | None,
    typer.Option("--sessions", metavar="FILE", help="Charging records to replay; repeatable."),
]
From = Annotated[
    str | None, typer.Option("--from", metavar="DATE", help="The first day, in the site's zone.")
]
To = Annotated[str | None, typer.Option("--to", metavar="DATE", help="The day after the last.")]
Prices = Annotated[str | None, typer.Option("--prices", metavar="FILE", help="Market prices.")]
Pv = Annotated[str | None, typer.Option("--pv", metavar="FILE", help="Recorded PV power.")]
Wind = Annotated[str | None, typer.Option("--wind", metavar="FILE", help="Recorded wind power.")]
Load = Annotated[str | None, typer.Option("--load", metavar="FILE", help="Recorded other load.")]
Seed = Annotated[int, typer.Option(min=0, help="For whatever is invented: cars, weather, load.")]
EventsFile = Annotated[
    Path | None, typer.Option("--scenario", metavar="FILE", help="Faults and sudden loads to add, in TOML.")
]


@dataclass(frozen=True, slots=True)
class Choice:
    """The scenario options that were given on the command line."""

    sessions: list[str] | None
    first: str | None
    last: str | None
    files: SeriesFiles
    seed: int
    drivers: DriverMode = DriverMode.STATED
    v2g_percent: float = 0

    def scenario(self, site: Site, default_start: float, default_s: float) -> Scenario:
        """Build a replay if session files are given, or else the built-in scenario."""
        if self.sessions and not (self.first and self.last):
            raise InputError("--sessions", "needs --from and --to")
        start = parse_time(self.first, site.zone, "--from") if self.first else default_start
        end = parse_time(self.last, site.zone, "--to") if self.last else start + default_s
        if end <= start:
            raise InputError("--to", "must be after --from; it is the day after the last")
        if end - start > LONGEST_DAYS * DAY_S:
            raise InputError("--to", f"a simulation may last {LONGEST_DAYS} days at the most")
        scenario = (
            replay(site, self.sessions, start, end, self.drivers, self.seed)
            if self.sessions
            else invent(site, start, end, self.seed)
        )
        for kind, file in (("pv", self.files.pv), ("wind", self.files.wind)):
            if self.sessions and not file and any(each.kind == kind for each in site.generators):
                log.warning(f"no --{kind} file, so the weather is invented")
        if self.v2g_percent:
            scenario = with_v2g(site, scenario, self.v2g_percent, self.seed)
        return with_site_prices(site, with_series(site, scenario, self.files))
