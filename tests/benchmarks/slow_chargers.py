"""Chargers that report every 10, 30 or 60 s, compared with chargers that report every second.

python -m tests.benchmarks.slow_chargers [--hours 4] [--seed 1]

Twelve cars want more than a 45 kW connection can give, beside a load that steps every few minutes.
The controller runs a cycle each second. The slow chargers also obey two seconds late.
"""

import argparse
import logging
import random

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=4)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    configure_logs(logging.ERROR)
    cars, load = busy_site(random.Random(options.seed), options.hours)
    print("| Reports every | Energy, kWh | Against 1 s | Pauses | Violations | Longest excess, s |")
    prompt_kwh = None
    for report_s in (1, 10, 30, 60):
        faults = [
            Fault(kind=kind, device=id_, size=size, after_s=5 * n)
            for n, id_ in enumerate(SITE.chargers)
            for kind, size in (("slow-reports", report_s), ("obeys-late", 2))
            if report_s > 1
        ]
        script = scenario(*cars, seconds=options.hours * HOUR, load=load, faults=tuple(faults))
        record = run(SITE, script, planned=True)
        energy_kwh = sum(record.delivered_kwh.values())
        prompt_kwh = prompt_kwh or energy_kwh
        pauses, judge = sum(map(record.pauses, SITE.chargers)), record.plant.judge
        change = f"{100 * (energy_kwh / prompt_kwh - 1):+.2f} %"
        cells = f"{energy_kwh:.2f}", change, pauses, len(judge.violations), f"{judge.longest_s:.0f}"
        print(f"| {report_s} s | {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
