"""Days of random faults, upsets, solver failures and kills, on the plant with no sockets.

python -m tests.benchmarks.chaos [--days 30] [--faults 1200] [--seed 1]
"""

import argparse
import asyncio
import gc
import logging
import random
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from controller.control.controller import Controller
from controller.control.past import recall
from controller.control.planners import PlannerError
from controller.control.recorder import Recorder
from controller.control.service import Service
from controller.logs import configure_logs
from controller.series.series import DAY_S, Series
from controller.store.records import OutsideLimit
from controller.store.store import Store
from simulators.backtest import InlinePlanner
from simulators.direct import DirectField
from simulators.faults import Fault, FaultKind
from simulators.invented import invent
from simulators.lockstep import lockstep
from simulators.plant.judge import REACTION_TIME_S
from simulators.plant.plant import Plant
from simulators.scenario import OtherLoad
from tests.sites import NOON, battery, chargers, make_site, meter, pv

STEP_S = 15
KINDS = [kind for kind in FaultKind if kind is not FaultKind.REFUSE_TIMESTAMPS]
DEAF = {FaultKind.SILENCE, FaultKind.OFFLINE, FaultKind.EXCEPTION, FaultKind.REBOOT, FaultKind.IGNORE_WRITES}

# Tight everywhere, so that the limits bind for much of the day.
SITE = make_site(
    chargers("A1", "A2", "A3", "A4", circuit="row-a", step_a=1),
    chargers("B1", "B2", "B3", circuit="row-b", wiring="L2-L3-L1"),
    chargers("C1", "C2", circuit="row-b", wiring="L3", max_a=32),
    chargers("D1", "D2", "D3", circuit="deck", max_kw=11, max_discharge_kw=11),
    grid={"import_limit_kw": 45, "export_limit_kw": 15, "limit_a": 80, "reserve_kw": 32},
    tariff={"sell_per_kwh": 0.05, "periods": [{"from": "16:00", "to": "21:00", "buy_per_kwh": 0.45}]},
    circuits=[
        {"id": "deck", "limit_a": 80},
        {"id": "row-a", "parent": "deck", "limit_a": 25},
        {"id": "row-b", "parent": "deck", "limit_a": 40, "meter": meter(15023), "reserve_a": 16},
    ],
    batteries=[battery()],
    generators=[pv()],
)


def spells(rng, start, end, count, seconds, value):
    """Random stretches that do not overlap."""
    starts = sorted(round(rng.uniform(start, end)) for _ in range(count))
    ends = [
        min(at + rng.randint(*seconds), later) for at, later in zip(starts, [*starts[1:], end], strict=False)
    ]
    kept = [(at, until, value()) for at, until in zip(starts, ends, strict=True) if until > at]
    return Series(*zip(*kept, strict=True)) if kept else Series()


def chaotic(rng, days, fault_count):
    start, end = NOON, NOON + days * DAY_S
    scenario = invent(SITE, start, end, rng.randrange(10**6))
    devices = [*SITE.chargers, *["grid", "row-b", "battery", "pv"] * 3]
    faults, free_from = [], dict.fromkeys(devices, 0)
    for after_s in sorted(rng.randrange(60, round(days * DAY_S) - 600) for _ in range(fault_count)):
        device = rng.choice([each for each in devices if free_from[each] < after_s])
        lasts_s = rng.choice([3, 10, 30, 60, 120, 240])
        free_from[device] = after_s + lasts_s
        kind, delay_s = rng.choice(KINDS), rng.choice([2, 3, 8, 30, 60])
        faults.append(Fault(kind=kind, device=device, after_s=after_s, lasts_s=lasts_s, delay_s=delay_s))

    # Half of the faults meet a load step, which is when they hurt. Other loads stay within the reserves.
    steps, free_at = [], start
    for fault in faults:
        at = start + fault.after_s + rng.randint(-5, round(fault.lasts_s))
        if at > free_at and rng.random() < 0.5:
            free_at = at + rng.randint(20, 400)
            steps.append((at, free_at, rng.uniform(5, 17)))
    kettle = spells(rng, start, end, round(20 * days), (60, 600), lambda: rng.uniform(1, 3.5))
    requests = spells(rng, start, end, round(2 * days), (600, 7200), lambda: rng.uniform(33, 40))
    limits = zip(requests.starts.tolist(), requests.ends.tolist(), requests.values.tolist(), strict=True)
    return replace(
        scenario,
        loads=(
            *scenario.loads,
            OtherLoad(Series(*zip(*steps, strict=True))),
            OtherLoad(kettle, "row-b", "L3"),
        ),
        bms_share={
            "battery": spells(rng, start, end, round(3 * days), (30, 1800), lambda: rng.choice([0, 0.3]))
        },
        limits=tuple(OutsideLimit(first, last, "grid operator", kw) for first, last, kw in limits),
        faults=tuple(faults),
    )


class Unreliable(InlinePlanner):
    def __init__(self, rng):
        super().__init__(SITE.control)
        self.rng, self.failures = rng, 0

    async def solve(self, problem):
        if self.rng.random() < 0.02:
            self.failures += 1
            raise PlannerError("the solver's process died")
        return await super().solve(problem)


@dataclass
class Findings:
    faults: int = 0
    kills: int = 0
    solver_failures: int = 0
    violations: list = field(default_factory=list)
    """Each with the reason why no controller could have prevented it, or None."""
    stays: int = 0
    records: int = 0
    worst_record_kwh: float = 0.0
    total_error_kwh: float = 0.0
    delivered_share: float = 0.0
    objects: list = field(default_factory=list)
    """Python's allocated blocks in one long-lived controller, by day."""


def excuse(plant, excess, outages):
    """Why the controller could not have ended this excess in time. It is judged when the time runs out."""
    first, last = excess.start, excess.start + REACTION_TIME_S
    if any(start <= last and first <= end for start, end in outages):
        return "the controller was not running"
    begin = plant.scenario.start
    active = [
        f
        for f in plant.scenario.faults
        if begin + f.after_s <= last and first <= begin + f.after_s + f.lasts_s
    ]
    circuit = excess.limit.split(",")[0]
    watcher = "grid" if circuit in ("import", "export") else circuit
    if any(f.device == watcher and f.kind is FaultKind.LAG and f.delay_s > 8 for f in active):
        return "its meter showed it too late"
    deaf = {f.device for f in active if f.kind in DEAF or (f.kind is FaultKind.DELAY and f.delay_s > 4)}
    if excess.limit not in plant.best_effort(deaf):
        return None
    return "devices that took no commands were enough to cause it"


class Watched(Plant):
    def _mark(self):
        """The plant's own trace would hide the controller's memory."""

    def best_effort(self, deaf):
        """The limits that would be exceeded now if every device but the deaf ones did its utmost."""
        exporting = self.grid_kw < 0
        cars = [
            unit
            for unit in self.chargers.values()
            if unit.id not in deaf and (unit.power_kw < 0) == exporting
        ]
        changes = {unit: -unit.power_kw for unit in cars}
        for unit in self.batteries:
            if unit.id not in deaf:
                changes[unit] = (
                    max(0, unit.power_kw) if exporting else min(0, unit.power_kw)
                ) - unit.power_kw
        changes |= {unit: -unit.power_kw for unit in self.generators if exporting and unit.id not in deaf}
        for sign in (1, -1):
            for unit, change_kw in changes.items():
                self._draw(unit, sign * change_kw)
                self.grid_kw += sign * change_kw
            if sign == 1:
                above = self._above()
        return above


async def run_chaos(days, fault_count, seed, folder, after_cycle=lambda plant, controller: None):
    rng = random.Random(seed)
    plant, planner = Watched(SITE, chaotic(rng, days, fault_count)), Unreliable(rng)
    scenario, found = plant.scenario, Findings()
    with Store(folder, create=True) as store:
        for limit in scenario.limits:
            store.add_limit(limit)
    # Kills come in the first third, so that the rest shows the memory of a single process.
    kills = sorted(
        round(rng.uniform(scenario.start, scenario.start + days * DAY_S / 3)) for _ in range(round(2 * days))
    )
    field_, outages = DirectField(plant, STEP_S), []

    def judge():
        for excess in plant.judge.violations[len(found.violations) :]:
            found.violations.append((excess, excuse(plant, excess, outages)))

    for end in [*kills, scenario.end]:
        recorder = Recorder(folder)
        controller = Controller(
            SITE, plant, await recorder.call(lambda store: recall(store, SITE, plant.now()))
        )
        service, day = Service(controller, field_, planner, recorder=recorder), plant.now() // DAY_S
        async for now in lockstep(plant, service, end, STEP_S):
            after_cycle(plant, controller)
            judge()
            if now // DAY_S > day and end == scenario.end:
                day = now // DAY_S
                gc.collect()
                found.objects.append(sys.getallocatedblocks())
        if end == scenario.end:
            await service.cycle()
            await service.settle()
            await service.shut_down()
        else:
            # Killed: nothing is written, and what was not saved is gone.
            outages.append((plant.now(), plant.now() + rng.choice([3, 10, 60, 600])))
            plant.advance_to(outages[-1][1])
            judge()
        await recorder.close()

    with Store(folder) as store:
        records = store.sessions()
    outcomes = plant.outcomes()
    by_stay = Counter()
    for record in records:
        by_stay[record.device_session_id] += record.delivered_kwh
    found.faults, found.kills, found.solver_failures = len(scenario.faults), len(kills), planner.failures
    found.stays, found.records = len(outcomes), len(records)
    found.worst_record_kwh = max(abs(by_stay[each.visit.session_id] - each.import_kwh) for each in outcomes)
    found.total_error_kwh = sum(by_stay.values()) - sum(each.import_kwh for each in outcomes)
    gone = [each for each in outcomes if each.visit.departure <= scenario.end]
    found.delivered_share = sum(each.delivered_kwh for each in gone) / sum(
        each.visit.need_kwh for each in gone
    )
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--faults", type=int, default=1200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    configure_logs(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        found = asyncio.run(run_chaos(options.days, options.faults, options.seed, Path(folder)))
        size_mb = sum(each.stat().st_size for each in Path(folder).iterdir()) / 1e6
    print(f"{options.days:g} days in {time.process_time():.0f} s of CPU; the database has {size_mb:.0f} MB")
    print(f"{found.faults} faults, {found.kills} kills, {found.solver_failures} failed solves")
    print(f"violations: {dict(Counter(why or 'PREVENTABLE' for _, why in found.violations))}")
    for excess, why in found.violations:
        span = f"at {excess.start - NOON:.0f} s, for {excess.seconds:.0f} s"
        print(f"  {excess.limit} {span}, by {excess.worst:.2f}: {why or 'PREVENTABLE'}")
    print(f"{found.stays} stays, {found.records} records, {found.delivered_share:.1%} of the energy")
    print(f"records less meters, kWh: {found.total_error_kwh:+.4f}; at worst {found.worst_record_kwh:.4f}")
    print(f"allocated blocks by day, in thousands: {[round(each / 1000) for each in found.objects]}")


if __name__ == "__main__":
    main()
