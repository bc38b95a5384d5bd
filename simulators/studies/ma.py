"""Ma, Dai, Jiang, Kotter and Aslam, section IV: 200 cars, PV and wind, in one plan of 120 slots."""

from dataclasses import replace

import numpy as np
import structlog

from controller.planning.model import terms
from controller.planning.problem import Problem
from controller.planning.strategies.ma import strategy as ma
from simulators.studies import weather, yao
from simulators.studies.findings import Claim, Findings, Plot, Row, Study, StudyTable
from simulators.studies.running import (
    StudyRun,
    car,
    first_come,
    hourly,
    match,
    planned,
    saving_percent,
    scenario,
)

log = structlog.get_logger()

CARS, CAPACITY_KWH, RENEWABLE_KWH = 200, 80, 5326
LIMIT_KW, BATTERY_KWH, BATTERY_KW, LARGER_BATTERY_KW = 400, 2000, 15, 500
K_GRID, K_BATTERY = 0.05, 0.2  # Ramp limits per quarter-hour, as shares of each rating.
PUBLISHED_RANGE_KW = 475
"""The peak-to-valley range of the paper's uncoordinated charging."""

ASSUMPTIONS = (
    "Table III implies 5,326 kWh of renewable energy and 6,724 kWh of charging. So cars hold 80 kWh and "
    "charge at 95 %, and each day's PV and wind are scaled to that total. This favours the claim on import.",
    "Each seed has another summer day of Sand Point, which is at Newcastle's latitude. PV is rated at twice "
    "the wind.",
    "Stays, the battery's band of 30 to 99 % and its start at 80 % are those of Yao and others, whom the "
    "paper follows.",
    "In a slot, the grid's power may change by 5 % of its limit and the battery's by 20 % of its rating.",
    "The claims are tested with the printed 15 kW battery. The table also has 500 kW, in case that is a "
    "misprint.",
    "Of the plans with the least exchange, the flattest is taken. The table also has the earliest.",
    "The range is compared with our baseline's or with the paper's 475 kW, whichever is less, so that a "
    "baseline with a higher peak than the paper's cannot make the claim hold.",
    "The baseline ignores the grid's limit, as the paper's does. For `cost`, prices are those of the study "
    "of Yao and others, and selling earns half.",
)
IMPORT = Claim.of_gain("Less import than uncoordinated charging", 74.7)
USED = Claim(
    "Renewable energy used on site",
    100,
    "%",
    least=99,
    why_not="The 15 kW battery cannot take all of the surplus. With 500 kW the claim holds: see the table.",
)
USED_BY_BASELINE = Claim.of_baseline("Renewable energy that uncoordinated charging uses", 22.3)
RANGE = Claim(
    "Peak-to-valley range, of the uncoordinated one",
    9.6,
    "%",
    most=12.8,
    why_not="It passes only against our own baseline, whose range is about twice the paper's 475 kW.",
)


def car_park(cars: int, slot_minutes: int, seed: int, battery_kw: float) -> Problem:
    rng, size, slots = np.random.default_rng(seed), cars / CARS, yao.HOURS * 60 // slot_minutes
    year, day = weather.sand_point(), int(rng.choice(weather.SUMMER))
    shape = weather.from_day(2 * year.pv + weather.turbine(year.wind_m_s), day, slots, slot_minutes)
    capacity_kwh, power_kw = BATTERY_KWH * size, battery_kw * size
    battery = yao.station_battery(capacity_kwh, power_kw, ramp_kw_per_minute=K_BATTERY * power_kw / 15)
    socs = {"energy_kwh": 0.4, "min_kwh": 0.35, "target_kwh": 0.8, "max_kwh": 0.99}
    fields = {name: soc * CAPACITY_KWH for name, soc in socs.items()} | {
        "max_charge_kw": 9.6,
        "charge_efficiency": 0.95,
    }
    prices = hourly(yao.PRICES, slots, slot_minutes)
    return scenario(
        slot_minutes,
        prices,
        sell_per_kwh=prices / 2,
        generation_kw=shape * RENEWABLE_KWH * size / (shape.sum() * slot_minutes / 60),
        import_limit_kw=LIMIT_KW * size,
        export_limit_kw=LIMIT_KW * size,
        grid_ramp_kw_per_minute=K_GRID * LIMIT_KW * size / 15,
        batteries=[battery],
        vehicles=[
            car(f"car-{n}", *yao.stay_hours(rng, n % 2 == 0, slot_minutes), **fields) for n in range(cars)
        ],
    )


def _row(method: str, result: StudyRun) -> Row:
    replay = result.replay
    lost_kwh = result.kwh(np.maximum(-result.grid_kw, 0) + replay.curtailed_kw)
    return {
        "Method": method,
        "Import, kWh": result.kwh(np.maximum(result.grid_kw, 0)),
        "Renewables used, %": 100 * (1 - lost_kwh / result.kwh(np.array(replay.problem.generation_kw))),
        # The paper's 475 kW is the range of the import, with no export.
        "Range, kW": float(
            np.ptp(np.maximum(result.grid_kw, 0) if method == "Uncoordinated" else result.grid_kw)
        ),
        "Delivered, kWh": result.kwh(result.cars_kw),
    }


def run(seeds: int, is_small: bool) -> Findings:
    cars, slot_minutes = (10, 60) if is_small else (CARS, 15)
    earliest = replace(ma.LEAST_EXCHANGE, ties=(terms.sooner, terms.no_waste))
    findings = Findings()
    rows: list[Row] = []
    for seed in range(seeds):
        problem = car_park(cars, slot_minutes, seed, BATTERY_KW)
        runs = {
            "Uncoordinated": first_come(problem, is_limited=False),
            "Proposed": planned(problem, ma.STRATEGY),
            "Proposed, earliest optimum": planned(problem, earliest),
            "Proposed, 500 kW battery": planned(
                car_park(cars, slot_minutes, seed, LARGER_BATTERY_KW), ma.STRATEGY
            ),
        }
        rows += [_row(*each) for each in runs.items()]
        findings.matches.append(match("15 kW battery", seed, runs["Proposed"]))
        findings.matches.append(match("500 kW battery", seed, runs["Proposed, 500 kW battery"]))
        if seed == 0:
            lines = {name: each.grid_kw.tolist() for name, each in runs.items()}
            findings.plots = [
                Plot("Import", "kW", slot_minutes, lines | {"PV and wind": problem.generation_kw})
            ]
        log.info("studied", seed=seed)

    def pairs(name: str) -> list[tuple[float, float]]:
        before, after = (
            [float(r[name]) for r in rows if r["Method"] == each] for each in ("Uncoordinated", "Proposed")
        )
        return list(zip(before, after, strict=True))

    published_kw = PUBLISHED_RANGE_KW * cars / CARS
    findings.verdicts = [
        IMPORT.judge([saving_percent(*each) for each in pairs("Import, kWh")]),
        USED.judge([after for _, after in pairs("Renewables used, %")]),
        USED_BY_BASELINE.judge([before for before, _ in pairs("Renewables used, %")]),
        RANGE.judge([100 * after / min(before, published_kw) for before, after in pairs("Range, kW")]),
    ]
    findings.tables = [StudyTable.of_means("Table III", rows, "Method")]
    return findings


STUDY = Study(
    "Ma, Dai, Jiang, Kotter and Aslam, on a car park powered by sun and wind", ASSUMPTIONS, seeds=10, run=run
)
