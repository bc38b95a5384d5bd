"""The checks in docs/tariffs.md: `python -m tests.benchmarks.tariffs milp|pysam`.

`pysam` needs the reference data beside the checkout, and the package NREL-PySAM, which is no dependency.
"""

import copy
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from controller.tariff.grid_energy import GridEnergy
from tests.benchmarks.months import DATA
from tests.tariff.rig import billed, by_month, load, urdb_site
from tests.tariff.test_planning import KINDS, compare

SEEDS = 8


def milp():
    print("| Kind | Worst excess over the plain MILP, % | Worst difference between plan and bill |")
    for kind in KINDS:
        billed_, optimum, cost, added = np.array([compare(kind, seed) for seed in range(SEEDS)]).T
        print(
            f"| {kind} | {100 * abs(billed_ / optimum - 1).max():.4f} | {abs(cost - added).max():.1e} |",
            flush=True,
        )


def pysam_months(record, grid_kw):
    from PySAM import Utilityrate5, UtilityRateTools

    model = Utilityrate5.new()
    model.ElectricityRates.assign(UtilityRateTools.URDBv8_to_ElectricityRates(copy.deepcopy(record)))
    model.ElectricityRates.assign({"rate_escalation": [0], "ur_metering_option": 2})
    model.Lifetime.assign({"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0})
    model.SystemOutput.assign({"gen": [0] * len(grid_kw), "degradation": [0]})
    model.Load.load = grid_kw.tolist()
    model.execute()
    return np.array(model.Outputs.year1_monthly_utility_bill_w_sys)


def with_tiers(record):
    """Two tiers in every period, whose second is dearer for energy and cheaper for demand."""

    def tiered(key, top, factor):
        return [[each | {"max": top}, each | {"rate": each["rate"] * factor}] for (each,) in record[key]]

    sizes = {
        "energyratestructure": (30_000, 1.5),
        "demandratestructure": (150, 0.5),
        "flatdemandstructure": (200, 0.5),
    }
    return record | {key: tiered(key, *each) for key, each in sizes.items()}


def pysam():
    print("| Record | Load | Year's bill | Worst month's difference |")
    for path in sorted((DATA / "urdb").glob("*.json")):
        (downloaded,) = json.loads(path.read_text())["items"]
        for name, record in ((path.stem, downloaded), (f"{path.stem}, with tiers", with_tiers(downloaded))):
            with tempfile.TemporaryDirectory() as folder:
                site = urdb_site(Path(folder), record)
            # PySAM's year begins on a Monday, as 2018 does, and its clock never changes.
            steady = load(
                site, "2018-01-01", "2019-01-01", 100, {"2018-07-02 10:00": 300, "2018-07-02 17:00": 200}
            )
            random_kw = np.random.default_rng(0).gamma(2, 40, len(steady.starts))
            for kind, grid_kw in (("steady", 4 * steady.imported_kwh), ("random", random_kw)):
                ours = list(by_month(billed(site, GridEnergy.from_power(steady.edges, grid_kw))).values())
                worst = abs(ours - pysam_months(record, grid_kw)).max()
                print(f"| {name} | {kind} | {sum(ours):.2f} | {worst:.1e} |")


if __name__ == "__main__":
    {"milp": milp, "pysam": pysam}[sys.argv[1]]()
