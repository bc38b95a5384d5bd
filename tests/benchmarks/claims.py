"""Run the five studies at full size, and fail if a published claim that holds has stopped holding.

python -m tests.benchmarks.claims [--keep FOLDER] [STUDY ...]

It exits with 1 if any verdict differs from those in docs/strategies.md, or if `cost` is dearer than a paper's
method on the same scenario. All five take about a quarter of an hour of one core.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from controller.planning.strategies import PUBLISHED
from simulators.studies.findings import Agreement
from tests.benchmarks.strategies import children_cpu_s
from tests.conftest import WATTYARD

FAILING = {
    "yao": {"Steps to a larger fleet in which profit falls"},
    "li": {"Saving of the price-only baseline", "Saving without V2G, over the price-only baseline"},
    "ma": {
        "Renewable energy used on site",
        "Renewable energy that uncoordinated charging uses",
        "Peak-to-valley range, of the uncoordinated one",
    },
    "zhang": set(),
    "jiang": {"Import limit that serves all the cars"},
}
"""The claims that do not hold. Every other one must."""
_SUMMED = ("method_cost", "planner_cost", "turnover", "missing_kwh")


def faults(study):
    """What is wrong in the JSON of `wattyard study`, as a line for each."""
    name = study["study"]
    for claim in study["claims"]:
        if claim["holds"] and claim["name"] in FAILING[name]:
            yield f"{name}: '{claim['name']}' now holds; take it out of FAILING, and correct the docs"
        elif not claim["holds"] and claim["name"] not in FAILING[name]:
            yield f"{name}: '{claim['name']}' has stopped holding: {claim['measured']:g}, not {claim['test']}"
    matches = study["against_cost"]
    if name == "zhang":
        # Here the two solve the same problem, and single days differ by a cent or two either way.
        sums = {key: sum(each[key] for each in matches) for key in _SUMMED}
        matches = [{"scenario": "all runs", "seed": "any", "holds": Agreement("", 0, **sums).holds}]
    for each in matches:
        if not each["holds"]:
            yield f"{name}: cost is dearer or delivers less in '{each['scenario']}', seed {each['seed']}"


def run(name, folder):
    began = children_cpu_s()
    done = subprocess.run([WATTYARD, "study", name, "--json"], stdout=subprocess.PIPE, text=True, check=True)
    if folder:
        (folder / f"{name}.json").write_text(done.stdout)
    study = json.loads(done.stdout)
    print(f"\n{name}: {study['seeds']} seeds, {children_cpu_s() - began:.0f} s of CPU\n")
    print(f"| Claim | Published | Measured | Runs | Test | Holds |\n{'|---' * 6}|")
    for each in study["claims"]:
        measured = f"{each['measured']:.4g} ({each['lowest']:.4g} to {each['highest']:.4g})"
        cells = each["name"], each["published"], measured, each["runs"], each["test"], each["holds"]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    return study


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=PUBLISHED)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="Write each study's JSON there.")
    arguments = parser.parse_args()
    if arguments.keep:
        arguments.keep.mkdir(parents=True, exist_ok=True)
    found = [fault for name in arguments.studies for fault in faults(run(name, arguments.keep))]
    sys.exit("\n".join(found) or 0)


if __name__ == "__main__":
    main()
