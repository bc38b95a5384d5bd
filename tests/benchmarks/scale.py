"""500 encrypted chargers in real time, with solves going on, dashboards open and some chargers hanging.

python -m tests.benchmarks.scale [--chargers 500] [--seconds 300] [--dashboards 20] [--warm-up 90] [--ocpp]

With --ocpp each charger is a station of its own, over TLS. At the end they all reconnect at once.
"""

import argparse
import asyncio
import logging
import multiprocessing
import os
import random
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import httpx

from controller.logs import configure_logs
from controller.site.loading import load_site
from simulators.scenarios.faults import Fault
from simulators.scenarios.scenario import OtherLoad
from tests.benchmarks.dashboards import dashboard, usage, visit
from tests.live.rig import Run, on_loopback, simulated, until
from tests.sites import battery, car, chargers, pv, scenario, site_table, stations, steps

STEP_EVERY_S = 37.3
AFTER_RECONNECT_S = 20
"""Longer than an excess takes to count as a violation."""


def large_site(count, is_ocpp):
    group = stations if is_ocpp else partial(chargers, security="sign-and-encrypt")
    ids = [f"C{n:03}" for n in range(count)]
    rows = [ids[first : first + 20] for first in range(0, count, 20)]
    wirings = ["L1-L2-L3", "L2-L3-L1", "L3-L1-L2"]
    return site_table(
        *(group(*row, circuit=f"row-{n}", wiring=wirings[n % 3]) for n, row in enumerate(rows)),
        grid={"import_limit_kw": 3 * count, "export_limit_kw": count, "reserve_kw": count},
        tariff={"periods": [{"from": "16:00", "to": "21:00", "buy_per_kwh": 0.4}]},
        circuits=[{"id": f"row-{n}", "limit_a": 160} for n in range(len(rows))],
        batteries=[battery(capacity_kwh=2 * count, max_charge_kw=count / 5, max_discharge_kw=count / 5)],
        generators=[pv(rated_kw=count)],
        **({"ocpp": {"listen": "127.0.0.1:15087", "security": "tls"}} if is_ocpp else {}),
    )


def busy_day(site, now, warm_up_s, seconds):
    """Nine bays in ten are taken, a car comes every twelve seconds, and the connection is too small."""
    rng, count = random.Random(1), len(site.chargers)
    late = {id_: warm_up_s + 12 * n for n, id_ in enumerate(list(site.chargers)[::10])}
    cars = [car(id_, rng.uniform(20, 50), rng.uniform(2, 9), late.get(id_, 0), now) for id_ in site.chargers]
    times = [warm_up_s + STEP_EVERY_S * n for n in range(1, int(seconds / STEP_EVERY_S))]
    load = steps((0, 0), *(each for at in times for each in ((at, 0.8 * count), (at + 12, 0))), start=now)
    hanging = [
        Fault(kind="silence", device=id_, after_s=warm_up_s + 50, lasts_s=90)
        for id_ in list(site.chargers)[1::20]
    ]
    script = scenario(
        *cars,
        seconds=9000,
        start=now,
        loads=(OtherLoad(load),),
        generation_kw={"pv": steps((0, count / 2), start=now)},
        faults=tuple(hanging),
    )
    return script, [now + at for at in times]


def family(pid):
    children = [
        each
        for task in Path(f"/proc/{pid}/task").iterdir()
        for each in (task / "children").read_text().split()
    ]
    names = {
        int(each): "planner" if b"planner" in Path(f"/proc/{each}/cmdline").read_bytes() else "web"
        for each in children
    }
    return {"controller": pid} | {name: each for each, name in names.items()}


def peak_mb(pid):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1000


async def cycle_counts(client):
    found = re.findall(
        r'cycle_duration_seconds_bucket\{le="(.+?)"\} (\S+)', (await client.get("/metrics")).text
    )
    return {float(bound): float(count) for bound, count in found}


async def answer_times(plant, step_at):
    """Seconds from a load step until the setpoints fit the limit, and until the cars have followed."""
    limit_kw = plant.site.grid.import_limit_kw

    def ordered_kw():
        units = [unit for unit in plant.chargers.values() if unit.visit]
        stores_kw = (
            sum(min(unit.power_kw, unit.setpoint_kw) for unit in units) + plant.batteries[0].setpoint_kw
        )
        return plant.load_kw + plant.generators[0].power_kw + stores_kw

    await until(lambda: plant.now() > step_at, 600)
    over_kw = plant.grid_kw - limit_kw
    await until(lambda: ordered_kw() <= limit_kw)
    ordered_s = time.time() - step_at
    await until(lambda: plant.grid_kw <= limit_kw)
    return over_kw, ordered_s, time.time() - step_at


async def report_cycles(client, before):
    """Print the durations of the cycles since the counts `before`."""
    counts = {bound: total - before[bound] for bound, total in (await cycle_counts(client)).items()}
    cycles = counts[float("inf")]
    for name, part in (("median", 0.5), ("99th percentile", 0.99), ("longest", 1)):
        bound = min(bound for bound, count in counts.items() if count >= part * cycles)
        print(f"of {cycles:.0f} cycles, {name}: at most {bound:g} s")


async def reconnect_all(plant, servers, client):
    """Every connection drops, and every station dials again in the same moment, with no back-off."""
    servers.mend()
    await servers.publish()
    links, counts = list(servers.stations.links.values()), await cycle_counts(client)
    before_kw, lowest_kw = plant.grid_kw, plant.grid_kw
    for link in links:
        link.hang_up()
        link.dial_now()
    took_s = await until(lambda: all(each.station.is_online for each in links), 120)
    print(f"all {len(links)} stations were connected again after {took_s:.1f} s")
    end = plant.now() + AFTER_RECONNECT_S
    while plant.now() < end:
        lowest_kw = min(lowest_kw, plant.grid_kw)
        await asyncio.sleep(0.5)
    print(f"import: {before_kw:.0f} kW before, {lowest_kw:.0f} kW at least, {plant.grid_kw:.0f} kW after")
    await report_cycles(client, counts)


async def measure(options, folder, browsers):
    seconds, dashboards, warm_up_s = options.seconds, options.dashboards, options.warm_up
    path = on_loopback(folder, large_site(options.chargers, options.ocpp))
    site = load_site(path)
    script, step_times = busy_day(site, time.time(), warm_up_s, seconds)
    async with (
        simulated(path, script) as (plant, servers),
        Run(path) as run,
        httpx.AsyncClient(base_url=f"http://{site.web.listen}", timeout=30, trust_env=False) as client,
    ):
        await until(lambda: plant.monotonic() > warm_up_s and run.said("serving the dashboard"), 600)
        processes = family(run.process.pid)
        counts, plans = await cycle_counts(client), len(run.said("planned"))
        began, used = time.monotonic(), {name: usage(pid)[0] for name, pid in processes.items()}
        visiting = browsers.submit(visit, str(client.base_url), dashboard, dashboards, seconds)
        timings = [await answer_times(plant, at) for at in step_times]
        await until(lambda: plant.monotonic() > warm_up_s + seconds, 600)
        took_s = time.monotonic() - began
        print(f"{took_s:.0f} s at a load average of {os.getloadavg()[1]:.1f}")
        await report_cycles(client, counts)
        for name, pid in processes.items():
            print(
                f"{name}: {(usage(pid)[0] - used[name]) / took_s:.1%} of a core, peak {peak_mb(pid):.0f} MB"
            )
        solves = [each["seconds"] for each in run.said("planned")[plans:]]
        print(f"{len(solves)} solves, the longest {max(solves, default=0):.1f} s")
        for over_kw, ordered_s, followed_s in timings:
            print(f"{over_kw:.0f} kW over: setpoints in {ordered_s:.2f} s, cars in {followed_s:.2f} s")
        print(f"{dashboards} dashboards got, by status: {await asyncio.wrap_future(visiting)}")
        if options.ocpp:
            await reconnect_all(plant, servers, client)
        print(f"violations: {plant.judge.violations}")
        print(f"alarms: {sorted({each['kind'] for each in run.said('alarm')})}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chargers", type=int, default=500)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--dashboards", type=int, default=20)
    parser.add_argument("--warm-up", type=float, default=90, help="seconds before the measurement")
    parser.add_argument("--ocpp", action="store_true", help="OCPP stations in place of OPC UA chargers")
    options = parser.parse_args()
    configure_logs(logging.ERROR)
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as browsers:
        browsers.submit(usage, os.getpid()).result()
        asyncio.run(measure(options, Path(folder), browsers))


if __name__ == "__main__":
    main()
