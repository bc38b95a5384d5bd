"""Days of random faults, upsets, solver failures and kills, on the plant with no sockets.

python -m tests.benchmarks.chaos [--days 30] [--faults 1200] [--seed 1]... [--only KIND]...

It exits with 1 if any run has a failure. docs/simulation.md says what counts as one.
"""

import argparse
import asyncio
import gc
import logging
import random
import sys
import tempfile
import time
import traceback
from collections import Counter, deque
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from controller.control.controller import Controller
from controller.control.recorder import Recorder
from controller.control.service import Service
from controller.logs import configure_logs
from controller.metering.restored_state import restore_state
from controller.scheduling.planner_process import PlannerError
from controller.series.series import DAY_S
from controller.store.store import Database
from simulators.backtest.direct import DirectField
from simulators.backtest.lockstep import lockstep
from simulators.backtest.run import InlinePlanner
from tests.benchmarks.chaos_checks import Watched, bills, crossing_excuse, excuse, wrong_discharge
from tests.benchmarks.chaos_scenario import (
    ALL_KINDS,
    FIRST_ID,
    OTHER_ID,
    QUIET_END_S,
    SITE,
    Kill,
    chaotic,
    site_with,
)
from tests.sites import NOON

STEP_S = 15
FAULTS_A_DAY = 40
RESTART_S = 60
"""After an exception, the controller is started again this much later."""


class Unreliable(InlinePlanner):
    """A planner whose process dies in one solve of fifty."""

    def __init__(self, rng):
        super().__init__(SITE.control)
        self.rng, self.failures = rng, 0

    async def solve(self, problem):
        if self.rng.random() < 0.02:
            self.failures += 1
            raise PlannerError("the solver's process died")
        return await super().solve(problem)


class RenamedField:
    """The plant's devices, to a controller whose site file gives one charger its other id."""

    def __init__(self, field_):
        self._field = field_

    async def read(self):
        return _all_renamed(await self._field.read(), FIRST_ID, OTHER_ID)

    async def write(self, setpoints):
        await self._field.write(_all_renamed(setpoints, OTHER_ID, FIRST_ID))

    def troubles(self):
        return _renamed(self._field.troubles(), FIRST_ID, OTHER_ID)


def _renamed(by_id, old, new):
    return {new if id_ == old else id_: each for id_, each in by_id.items()}


def _all_renamed(groups, old, new):
    return replace(groups, **{f.name: _renamed(getattr(groups, f.name), old, new) for f in fields(groups)})


@dataclass
class Findings:
    """What one run showed."""

    plant: Watched
    kills: list
    solver_failures: int = 0
    violations: list = field(default_factory=list)
    """Each with the reason why no controller could have prevented it, or None."""
    crossings: list = field(default_factory=list)
    """Spells in which one battery fed the other, each with such a reason or None."""
    exceptions: list = field(default_factory=list)
    """Each as its time and its traceback."""
    records: list = field(default_factory=list)
    bills: list = field(default_factory=list)
    strays: list = field(default_factory=list)
    """Records with energy, of no stay."""
    objects: list = field(default_factory=list)
    """Python's allocated blocks in one long-lived controller, by day."""

    def judge(self):
        """Find the excuses for what has just happened, while the plant is still in that state."""
        plant = self.plant
        for excess in plant.judge.violations[len(self.violations) :]:
            self.violations.append((excess, excuse(plant, excess, self.kills)))
        for excess in plant.crossings.violations[len(self.crossings) :]:
            self.crossings.append((excess, crossing_excuse(plant, excess, self.kills)))

    def failures(self):
        """Each as its sort, and a line that says what happened."""
        found = [("preventable violation", _excess(each)) for each, why in self.violations if not why]
        found += [("battery fed battery", _excess(each)) for each, why in self.crossings if not why]
        for bill in self.bills:
            stay = bill.stay
            name = _span(stay.visit.charger_id, stay.visit.arrival, stay.visit.departure)
            if not bill.is_right and not bill.is_estimated:
                error = (
                    f"{bill.error_kwh:+.2f} kWh on {stay.import_kwh:.2f}, in {len(bill.records)} record(s)"
                )
                found.append(("wrong bill", f"{name}: {error}"))
            if wrong := wrong_discharge(self.plant, stay):
                found.append(("wrong discharge", f"{name} {wrong}"))
        for each in self.strays:
            name = _span(each.charger_id, each.arrival, each.departure or each.seen_at)
            found.append(("record of no stay", f"{name}: {each.delivered_kwh:.3f} kWh"))
        return found + [("exception", f"at {at - NOON:.0f} s\n{text}") for at, text in self.exceptions]

    def delivered_share(self):
        """Of the need of the cars that were neither swapped nor sent away by the run's end."""
        scenario = self.plant.scenario
        whole = {each for each in scenario.visits if each.departure < scenario.end - QUIET_END_S}
        stays = [each.stay for each in self.bills if each.stay.visit in whole]
        need_kwh = sum(each.visit.need_kwh for each in stays)
        return sum(each.delivered_kwh for each in stays) / need_kwh if need_kwh else 1.0


def _span(name, start, end):
    return f"{name} from {start - NOON:.0f} to {end - NOON:.0f} s"


def _excess(excess):
    return f"{_span(excess.limit, excess.start, excess.start + excess.seconds)}, by {excess.worst:.2f}"


async def run_chaos(
    days, fault_count, seed, folder, after_cycle=lambda plant, controller: None, kinds=ALL_KINDS
):
    rng = random.Random(seed)
    kills, scenario = chaotic(rng, days, fault_count, kinds)
    plant, planner = Watched(SITE, scenario), Unreliable(rng)
    found, direct = Findings(plant, kills), DirectField(plant, STEP_S)
    with Database(folder, create=True) as store:
        for limit in scenario.limits:
            store.add_limit(limit)

    async def run_controller(recorder, is_renamed, end):
        site, clock = site_with(OTHER_ID) if is_renamed else SITE, plant.pc_clock
        controller = Controller(
            site, clock, await recorder.call(lambda store: restore_state(store, site, clock.now()))
        )
        service = Service(
            controller, RenamedField(direct) if is_renamed else direct, planner, recorder=recorder
        )
        day = plant.now() // DAY_S
        async for now in lockstep(plant, service, end, STEP_S):
            after_cycle(plant, controller)
            found.judge()
            if now // DAY_S > day and end == scenario.end:
                day = now // DAY_S
                gc.collect()
                found.objects.append(sys.getallocatedblocks())
        # After a kill nothing is written, and what was not saved is gone.
        if end == scenario.end:
            await service.cycle()
            await service.settle()
            await service.shut_down()

    coming, is_renamed = deque([*kills, Kill(scenario.end, scenario.end)]), False
    while plant.now() < scenario.end:
        recorder = Recorder(folder)
        try:
            await run_controller(recorder, is_renamed, min(coming[0].start, scenario.end))
        except Exception:
            found.exceptions.append((plant.now(), traceback.format_exc(limit=-4)))
            plant.advance_to(plant.now() + RESTART_S)
        await recorder.close()
        while coming and coming[0].start <= plant.now():
            kill = coming.popleft()
            plant.advance_to(kill.end)
            is_renamed ^= kill.renames
        found.judge()

    with Database(folder) as store:
        found.records = store.sessions()
    found.bills, found.strays = bills(plant, found.records)
    found.solver_failures = planner.failures
    return found


def report(found):
    plant, records = found.plant, found.records
    of_links = sum(each.is_of_link for each in plant.scenario.faults)
    print(f"{of_links} faults of links and {len(plant.scenario.faults) - of_links} of the plant")
    print(f"{len(found.kills)} kills, {found.solver_failures} failed solves")
    print(f"violations: {dict(Counter(why or 'PREVENTABLE' for _, why in found.violations))}")
    for excess, why in (*found.violations, *found.crossings):
        if why:
            print(f"  {_excess(excess)}: {why}")
    print(f"{len(found.bills)} stays, {len(records)} records, {found.delivered_share():.1%} of the energy")
    reasons = Counter(each.estimated for each in records if each.estimated)
    print(f"records marked as estimated: {reasons.total() / max(1, len(records)):.1%} {dict(reasons)}")
    for name, is_estimated in (("measured", False), ("estimated", True)):
        errors_kwh = [each.error_kwh for each in found.bills if each.is_estimated == is_estimated]
        worst_kwh = max(errors_kwh, key=abs, default=0)
        errors = f"{sum(errors_kwh):+.3f} kWh in all, and {worst_kwh:+.3f} at worst"
        print(f"{len(errors_kwh)} {name} bills are off by {errors}")
    returned_kwh = sum(each.stay.export_kwh for each in found.bills)
    print(f"cars gave back {returned_kwh:.1f} kWh; {plant.crossed_kwh:.2f} kWh went from battery to battery")
    print(f"allocated blocks by day, in thousands: {[round(each / 1000) for each in found.objects]}")
    failures = found.failures()
    for sort, line in failures:
        print(f"  FAILED, {sort}: {line}")
    print(f"failures: {dict(Counter(sort for sort, _ in failures)) or 'none'}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--faults", type=int, help=f"of links; by default {FAULTS_A_DAY} a day")
    parser.add_argument("--seed", type=int, action="append", help="may be given more than once")
    parser.add_argument("--only", action="append", choices=ALL_KINDS, metavar="KIND", help="no other kinds")
    parser.add_argument("--list", action="store_true", help="also print each fault and kill")
    options = parser.parse_args()
    if options.days < 0.1:
        parser.error("--days must be at least 0.1")
    count = round(FAULTS_A_DAY * options.days) if options.faults is None else options.faults
    configure_logs(logging.ERROR)
    failed = []
    for seed in options.seed or [1]:
        began = time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            found = asyncio.run(
                run_chaos(options.days, count, seed, Path(folder), kinds=options.only or ALL_KINDS)
            )
            size_mb = sum(each.stat().st_size for each in Path(folder).iterdir()) / 1e6
        cpu_s = time.process_time() - began
        print(
            f"seed {seed}: {options.days:g} days in {cpu_s:.0f} s of CPU; the database has {size_mb:.0f} MB"
        )
        if options.list:
            for fault in sorted(found.plant.scenario.faults, key=lambda each: each.after_s):
                print(" ", fault.model_dump_json(exclude_unset=True, exclude_none=True))
            for kill in found.kills:
                print(" ", _span("killed and renamed" if kill.renames else "killed", kill.start, kill.end))
        report(found)
        failed += [seed] * bool(found.failures())
    sys.exit(f"seeds that failed: {failed}" if failed else 0)


if __name__ == "__main__":
    main()
