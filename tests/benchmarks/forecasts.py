"""Forecast error at 1, 4 and 24 hours, beside persistence and the same time yesterday.

python -m tests.benchmarks.forecasts [DATA_FOLDER]

Each forecaster starts with no history and is told one reading at a time. Every hour it forecasts the
interval that ends 1, 4 and 24 hours after the last one it was told. Every hour counts, the first days too.
"""

import sys
import time
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.forecast.outlook import Forecaster
from controller.forecast.power.wind import turbine_kw
from controller.logs import configure_logs
from controller.series.formats.weather import parse_forecast
from controller.series.power import load_power
from controller.series.prices import read_prices
from controller.series.series import DAY_S, HOUR_S
from controller.series.source import PowerOptions, source_of_argument
from controller.series.tables.documents import load
from controller.tariff.price_book import PriceBook
from tests.forecast.sites import at, generator, make_site

LEADS_H = np.array([1, 4, 24])
RYE = "solar/rye_microgrid_pv_wind_load_weather_hourly.csv#timezone=UTC"
UCSD_PV, UCSD_LOAD = "solar/ucsd_hopkins_parking_pv_15min.csv", "load/ucsd_music_building_15min.csv"
TUNED_UNTIL = at("2019-07-01T00:00-07:00")


@dataclass(frozen=True)
class Case:
    name: str
    kind: str
    file: str
    zone: str
    rated_kw: float = 0
    since: float = 0
    weather: str | None = None


CASES = [
    Case("UC San Diego PV", "pv", UCSD_PV, "America/Los_Angeles", 300),
    Case("the same, from July 2019", "pv", UCSD_PV, "America/Los_Angeles", 300, TUNED_UNTIL),
    Case("UC San Diego load", "load", UCSD_LOAD, "America/Los_Angeles"),
    Case("the same, from July 2019", "load", UCSD_LOAD, "America/Los_Angeles", 0, TUNED_UNTIL),
    Case("Rye wind", "wind", RYE, "Europe/Oslo", 225),
    Case("Rye wind, on forecast wind", "wind", RYE, "Europe/Oslo", 225, 0, ",column=wind_speed_50m:ms"),
    Case("Rye PV", "pv", RYE, "Europe/Oslo", 86),
    Case("Rye load", "load", RYE, "Europe/Oslo"),
    Case("NREL PV", "pv", "solar/nrel_serf_east_pv_15min.csv", "America/Denver", 5.5),
    Case(
        "NREL PV, on a site in Amsterdam", "pv", "solar/nrel_serf_east_pv_15min.csv", "Europe/Amsterdam", 5.5
    ),
]


def errors_kw(case, truth, folder):
    """Times, and at each the errors of ours, persistence and yesterday, by lead."""
    site = make_site("" if case.kind == "load" else generator(case.kind, case.rated_kw), case.zone)
    forecaster = Forecaster(site)
    if case.weather:
        source = source_of_argument(f"{folder}/{case.file}{case.weather}", PowerOptions, site.zone)
        wind = parse_forecast(load(source), source, "wind")
        forecaster.set_forecast(
            "wind", turbine_kw(site.generators[0], wind.series, wind.height_m), from_weather=True
        )
    step_s = truth.ends[0] - truth.starts[0]
    times, errors = [], []
    for start, now, kw in zip(truth.starts.tolist(), truth.ends.tolist(), truth.values.tolist(), strict=True):
        for moment in np.arange(start + 450, now, 900).tolist():
            forecaster.observe(moment, *((kw, {}) if case.kind == "load" else (None, {case.kind: kw})), ())
        if now % HOUR_S:
            continue
        outlook = forecaster.outlook(now, now + np.arange(0, DAY_S + 1, step_s))
        ours = (outlook.load_kw if case.kind == "load" else outlook.generation_kw)[
            (LEADS_H * HOUR_S // step_s - 1).astype(int)
        ]
        targets = now + LEADS_H * HOUR_S - step_s
        times.append(now)
        errors.append(np.array([ours, np.full(3, kw), truth.sample(targets - DAY_S)]) - truth.sample(targets))
    errors = np.array(errors)
    comparable = ~np.isnan(errors).any(axis=(1, 2))
    return np.array(times)[comparable], errors[comparable]


def price_errors(folder):
    """Tomorrow's Dutch prices in 2024, estimated before they are published."""
    truth = read_prices(folder / "prices/nl_day_ahead_2019-2025.csv").series
    book, errors = PriceBook(make_site("[tariff.dynamic]")), []
    for midnight in np.arange(at("2024-01-01T00:00+01:00"), at("2024-12-30T00:00+01:00"), DAY_S):
        book.set_market(truth.during(midnight - 30 * DAY_S, midnight))
        edges = midnight + np.arange(25.0) * HOUR_S
        guesses = [book.buy_sell(edges).buy, truth.means(edges - DAY_S), truth.means(edges - 7 * DAY_S)]
        errors.append(np.array(guesses) - truth.means(edges))
    return 1000 * np.nanmean(np.abs(errors), axis=(0, 2))


def cost_per_call(folder):
    site = make_site("[tariff.dynamic]" + generator("pv", 300) + generator("wind"), "America/Los_Angeles")
    now = at("2019-09-01T00:00-07:00")
    pv, other = (
        load_power(f"{folder}/{file}", kind, site.zone).before(now)
        for file, kind in [(UCSD_PV, "pv"), (UCSD_LOAD, "load")]
    )
    forecaster = Forecaster(site)
    forecaster.learn(other, {"pv": pv, "wind": other})
    forecaster.prices.set_market(
        read_prices(folder / "prices/nl_day_ahead_2019-2025.csv").series.before(now + DAY_S / 2)
    )
    began = time.process_time()
    for second in range(100_000):
        forecaster.observe(now - 100_000 + second, 50.0, {"pv": 10.0, "wind": 5.0}, ())
    observed = time.process_time()
    for slot in range(500):
        forecaster.outlook(now + slot * 60, now + slot * 60 + np.arange(121) * 900)
    return (observed - began) * 10, (time.process_time() - observed) * 2


def main(folder):
    configure_logs(40)
    print("| Data | Hours | Ours | Persistence | Yesterday |\n|---|---|---|---|---|")
    done = {}
    for case in CASES:
        key = (case.kind, case.file, case.zone, case.weather)
        if key not in done:
            done[key] = errors_kw(
                case, load_power(f"{folder}/{case.file}", case.kind, ZoneInfo(case.zone)), folder
            )
        times, errors = done[key]
        errors = errors[times >= case.since]
        mean, root = np.abs(errors).mean(axis=0), np.sqrt((errors**2).mean(axis=0))
        for n, lead in enumerate(LEADS_H):
            cells = [f"{mean[method, n]:.3g} / {root[method, n]:.3g}" for method in range(3)]
            print(f"| {'' if n else case.name} | {lead} | {' | '.join(cells)} |")
    print("Each cell is mean absolute error / root mean square error, in kW.")
    print(
        "Prices, mean absolute error in EUR/MWh: ours {:.1f}, yesterday {:.1f}, last week {:.1f}".format(
            *price_errors(folder)
        )
    )
    print("CPU time: observe {:.1f} µs, outlook {:.2f} ms".format(*cost_per_call(folder)))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "../shared/data"))
