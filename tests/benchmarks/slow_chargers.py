"""Chargers that report every 10, 30 or 60 s, compared with chargers that report every second.

python -m tests.benchmarks.slow_chargers [--hours 2] [--seeds 5]

Twelve cars want more than a 45 kW connection can give, beside a load that steps every few minutes.
The controller runs a cycle each second. Every charger obeys two seconds late.
"""

import argparse
import logging
import random

import numpy as np

from controller.logs import configure_logs
from simulators.scenarios.faults import Fault
from tests.control.rig import run
from tests.sites import HOUR, car, chargers, make_site, scenario

SITE = make_site(
    chargers(*"ABCD", circuit="row", step_a=1),
    chargers(*"EFGHIJKL"),
    grid={"import_limit_kw": 45, "limit_a": 80},
    circuits=[{"id": "row", "limit_a": 32}],
)


def busy_site(rng, hours):
    cars = [
        car(
            id_,
            rng.uniform(2, 6) * hours,
            stay_h=hours * rng.uniform(0.5, 0.75),
            after_s=round(rng.uniform(0, hours * HOUR / 4)),
            phases=rng.choice([1, 3, 3, 3]),
        )
        for id_ in SITE.chargers
    ]
    load, second = [], 0
    while second < hours * HOUR:
        load.append((second, rng.uniform(2, 17)))
        second += rng.randint(60, 600)
    return cars, load


def measure(seed, hours, report_s):
    """The energy, the pauses, the violations, and the longest time above a limit."""
    cars, load = busy_site(random.Random(seed), hours)
    faults = [Fault(kind="obeys-late", device=id_, size=2) for id_ in SITE.chargers]
    if report_s > 1:
        faults += [
            Fault(kind="slow-reports", device=id_, size=report_s, after_s=5 * n)
            for n, id_ in enumerate(SITE.chargers)
        ]
    record = run(SITE, scenario(*cars, seconds=hours * HOUR, load=load, faults=tuple(faults)), planned=True)
    pauses, judge = sum(map(record.pauses, SITE.chargers)), record.plant.judge
    return sum(record.delivered_kwh.values()), pauses, len(judge.violations), judge.longest_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=2)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1)
    options = parser.parse_args()
    configure_logs(logging.ERROR)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Reports every | Energy, kWh | Against 1 s | Worst seed | Pauses | Violations | Longest excess |")
    prompt_kwh = None
    for report_s in (1, 10, 30, 60):
        kwh, pauses, violations, excess_s = np.array(
            [measure(each, options.hours, report_s) for each in seeds]
        ).T
        prompt_kwh = kwh if prompt_kwh is None else prompt_kwh
        print(
            f"| {report_s} s | {kwh.sum():.1f} | {kwh.sum() / prompt_kwh.sum() - 1:+.1%} | "
            f"{min(kwh / prompt_kwh) - 1:+.1%} | {pauses.sum():.0f} | "
            f"{violations.sum():.0f} | {max(excess_s):.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
