"""The chaos run for OCPP: one station for each quirk, and random faults of their links, over sockets.

python -m tests.benchmarks.chaos_ocpp [--hours 3] [--faults 30] [--seed 1] [--only KIND]...

It exits with 1 on a preventable violation, a wrong bill, or a station whose cars got no energy.
"""

import argparse
import asyncio
import contextlib
import logging
import random
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from controller.control.startup import service_for
from controller.devices.profiles.loading import load_profiles
from controller.logs import configure_logs
from controller.site.loading import load_site
from controller.store.store import Database
from simulators.backtest.lockstep import lockstep
from simulators.backtest.setting import known_past
from simulators.scenarios.faults import Fault
from simulators.scenarios.quirks import Quirk
from simulators.servers import DeviceServers, on_free_ports
from tests.benchmarks.chaos import STEP_S, Findings
from tests.benchmarks.chaos_checks import Watched, bills
from tests.benchmarks.chaos_scenario import LINK_KINDS, QUIET_END_S
from tests.sites import HOUR, battery, car, scenario, site_table, stations, write_site

PROFILES = {
    # The profile that an installer would choose, where a quirk has one.
    Quirk.EARLY_CALL_LOOP: "ocpp-wallbox",
    Quirk.RELATIVE_ONLY: "ocpp-wallbox",
    Quirk.MEASURAND_REBOOT: "ocpp-abb-terra",
    Quirk.DEFAULT_PROFILE_ONLY: "ocpp-timxon",
    Quirk.NO_ZERO_LIMIT: "ocpp-en-plus",
    Quirk.KWH_AS_WH: "ocpp-openevse",
    Quirk.SAMPLES_FROM_ZERO: "ocpp-grizzl-e",
}
PLAIN = {"1.6-a": "1.6/1", "1.6-b": "1.6/2", "2.0.1-a": "2.0.1/1", "2.0.1-b": "2.0.1/2", "2.1-a": "2.1/1"}
"""The chargers with no quirk, and their stations. Each station is named after its version."""
KW_PER_CHARGER = 4
"""The connection's size. It is so small that the limit binds for most of the run."""


def site_with(quirks):
    """Each charger with a quirk is named after it."""
    count = len(PLAIN) + len(quirks)
    return site_table(
        stations(*PLAIN, stations=list(PLAIN.values()), lease_s=120),
        *(stations(each.value, profile=PROFILES.get(each, "ocpp"), lease_s=120) for each in quirks),
        grid={"import_limit_kw": 20 + KW_PER_CHARGER * count, "reserve_kw": 20},
        batteries=[battery(max_charge_kw=5, max_discharge_kw=5)],
    )


def chaotic(rng, site, seconds, quirks, link_kinds, fault_count):
    last_s, cars = seconds - QUIET_END_S, []
    for id_ in site.chargers:
        after_s = rng.randint(30, 600)
        while (stay_s := min(rng.randint(2400, 4800), last_s - after_s)) > 1200:
            cars.append(car(id_, rng.uniform(3, 7) * stay_s / HOUR, stay_s / HOUR, after_s))
            after_s += stay_s + rng.randint(20, 300)
    faults = [Fault(kind=each, device=each) for each in quirks]
    faults += [
        Fault(
            kind=link_kinds[n % len(link_kinds)],
            device=rng.choice(list(site.chargers)),
            after_s=rng.randrange(60, round(last_s)),
            lasts_s=rng.choice([3, 10, 30, 60, 240]),
            delay_s=rng.choice([2, 8, 30]),
        )
        for n in range(fault_count if link_kinds else 0)
    ]
    versions = dict.fromkeys(quirks, "1.6") | {each: each for each in ("1.6", "2.0.1", "2.1")}
    return scenario(
        *cars,
        seconds=seconds,
        load=[(at, rng.choice([0, 5, 20])) for at in range(0, round(seconds), 400)],
        faults=tuple(faults),
        ocpp_versions=versions | {Quirk.POWER_NO_UNIT: "2.0.1"},
    )


async def run_chaos(hours, fault_count, seed, folder, kinds):
    """Return the findings, the kinds of trouble by charger, and the stations."""
    quirks = [each for each in Quirk if each in kinds]
    path = write_site(folder, site_with(quirks))
    site = on_free_ports(load_site(path))
    link_kinds = [each for each in LINK_KINDS if each in kinds]
    script = chaotic(random.Random(seed), site, hours * HOUR, quirks, link_kinds, fault_count)
    profiles, plant, state = load_profiles(site, path), Watched(site, script), folder / "state"
    found, troubles = Findings(plant, []), defaultdict(set)
    servers = DeviceServers(
        site, profiles, plant, plant, faults=script.faults, ocpp_versions=script.ocpp_versions
    )
    async with servers, contextlib.AsyncExitStack() as exits:
        servers.introduce(state)
        with servers.dialling():
            service = await exits.enter_async_context(
                service_for(site, profiles, plant, state, simulated_past=known_past(script))
            )
        async for _ in lockstep(plant, service, script.end, STEP_S, servers.publish_and_wait):
            found.judge()
            for id_, trouble in service.field.troubles().items():
                troubles[id_].add(trouble.kind)
    with Database(state) as store:
        found.records = store.sessions()
    found.bills, found.strays = bills(plant, found.records)
    return found, troubles, servers.stations


def report(found, troubles, simulated):
    """Print a line for each charger, and return the failures."""
    failures = found.failures()
    print(f"{'charger':24}{'of need':>8}{'worst bill, kWh':>17}  troubles")
    for id_ in found.plant.site.chargers:
        own = [each for each in found.bills if each.stay.visit.charger_id == id_]
        share = sum(each.stay.delivered_kwh for each in own) / sum(each.stay.visit.need_kwh for each in own)
        worst_kwh = max((each.error_kwh for each in own), key=abs)
        print(f"{id_:24}{share:8.0%}{worst_kwh:+17.3f}  {', '.join(sorted(troubles[id_]))}")
        if not share:
            failures.append(("no energy", id_))
    days = found.plant.monotonic() / (24 * HOUR)
    writes = [each.station.store.writes / len(each.station.connectors) for each in simulated.links.values()]
    print(f"profiles stored by a connector, per day: {sum(writes) / len(writes) / days:.0f}", end="")
    print(f", at most {max(writes) / days:.0f}")
    estimated = sum(each.is_estimated for each in found.bills)
    print(f"{len(found.bills)} stays, {len(found.records)} records, {estimated} bills marked as estimated")
    print(f"excused violations: {[why for _, why in found.violations if why]}")
    for sort, line in failures:
        print(f"  FAILED, {sort}: {line}")
    return failures


def main():
    kinds = (*LINK_KINDS, *(each.value for each in Quirk))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--hours", type=float, default=3)
    parser.add_argument("--faults", type=int, default=30, help="of links")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", action="append", choices=kinds, metavar="KIND", help="no other kinds")
    parser.add_argument("--list", action="store_true", help="also print each fault of a link")
    options = parser.parse_args()
    if options.hours < 1:
        parser.error("--hours must be at least 1")
    configure_logs(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        found, *more = asyncio.run(
            run_chaos(options.hours, options.faults, options.seed, Path(folder), options.only or kinds)
        )
    for fault in sorted(found.plant.scenario.faults, key=lambda each: each.after_s):
        if options.list and fault.is_of_link:
            print(" ", fault.model_dump_json(exclude_unset=True))
    sys.exit(bool(report(found, *more)))


if __name__ == "__main__":
    main()
