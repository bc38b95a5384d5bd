"""Each strategy drives the demo's site over sockets, and the forecast by weather type meets measured PV.

python -m tests.benchmarks.strategies [--hours H] [--data FOLDER] [STRATEGY ...]

It exits with 1 if any strategy breaks a limit, or fails to make a plan.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.forecast.outlook import Forecaster
from controller.logs import configure_logs
from controller.series.power import load_power
from controller.series.series import DAY_S, HOUR_S
from controller.site.strategy_settings import STRATEGIES
from simulators.cli.demo import DEMO_SITE
from tests.conftest import WATTYARD
from tests.forecast.sites import generator, make_site

FIGURES = ("needed_kwh", "delivered_kwh", "energy_cost", "peak_kw", "limit_violations")
LEADS_H = np.array([1, 4, 24])


def children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def drive(strategy, hours):
    """Prints the strategy's row, and says whether all went well."""
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder) / "site.toml"
        site.write_text(f'{DEMO_SITE.read_text()}\n[control]\nstrategy = "{strategy}"\n')
        began = children_cpu_s()
        done = subprocess.run(
            [WATTYARD, "demo", site, "--hours", str(hours), "--json"],
            capture_output=True,
            text=True,
            check=True,
        )
    figures = json.loads(done.stdout)
    events = [json.loads(line) for line in done.stderr.splitlines() if line.startswith("{")]
    plans = [each for each in events if each["event"] == "planned"]
    failures = sum(each["event"] == "alarm" and each["kind"] == "planner" for each in events)
    cells = [f"{figures[name]:.1f}".removesuffix(".0") for name in FIGURES]
    longest_s = max(each["seconds"] for each in plans)
    print(
        f"| {strategy} | {' | '.join(cells)} | {len(plans)} | {failures} | {longest_s} |"
        f" {children_cpu_s() - began:.0f} |",
        flush=True,
    )
    return not (figures["limit_violations"] or failures)


def forecast_errors(folder):
    """With no weather feed, told one reading at a time, and asked every third hour of half a year."""
    zone = "America/Los_Angeles"
    truth = load_power(f"{folder}/solar/ucsd_hopkins_parking_pv_15min.csv", "pv", ZoneInfo(zone))
    truth = truth.during(truth.ends[-1] - 183 * DAY_S, truth.ends[-1])
    print("\n| Method | Mean error in kW at 1 h | 4 h | 24 h | Longest call, ms |\n|---|---|---|---|---|")
    for method in ("clear-sky", "weather-types"):
        forecaster, errors, longest_s = (
            Forecaster(make_site(generator("pv", 300, f'method = "{method}"'), zone)),
            [],
            0,
        )
        for now, kw in zip(truth.ends.tolist(), truth.values.tolist(), strict=True):
            forecaster.observe(now - 450, None, {"pv": kw}, ())
            if now % (3 * HOUR_S) == 0:
                began = time.process_time()
                guess_kw = forecaster.outlook(now, now + 900 * np.arange(97)).generation_kw[4 * LEADS_H - 1]
                longest_s = max(longest_s, time.process_time() - began)
                errors.append(guess_kw - truth.sample(now + LEADS_H * HOUR_S - 450))
        cells = " | ".join(f"{each:.1f}" for each in np.nanmean(np.abs(errors), axis=0))
        print(f"| {method} | {cells} | {1000 * longest_s:.0f} |")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("strategies", nargs="*", default=STRATEGIES)
    parser.add_argument("--hours", type=float, default=12)
    parser.add_argument("--data", type=Path, help="The folder with solar/, for the forecast.")
    arguments = parser.parse_args()
    configure_logs(40)
    print(f"| Strategy | {' | '.join(FIGURES)} | Plans | Failed | Longest, s | CPU, s |\n{'|---' * 10}|")
    went_well = [drive(each, arguments.hours) for each in arguments.strategies]
    if arguments.data:
        forecast_errors(arguments.data)
    sys.exit(not all(went_well))


if __name__ == "__main__":
    main()
