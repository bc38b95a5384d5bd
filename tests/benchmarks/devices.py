"""What the wire costs: `python -m tests.benchmarks.devices`.

In lockstep, both sides share this process. In real time the servers have their own, so that the CPU
time is the drivers' alone.
"""

import asyncio
import multiprocessing
import os
import random
import resource
import statistics
import tempfile
import time
from pathlib import Path

from controller.clock import SystemClock
from controller.devices.fleet import Fleet
from controller.devices.profiles.loading import load_profiles
from controller.devices.readings import ChargerState, Setpoints
from controller.logs import configure_logs
from controller.site.loading import load_site
from simulators.scenarios.faults import Fault
from simulators.servers import DeviceServers
from tests.devices.rig import FakeEquipment, make_site, opcua, rig

CYCLES = 120
HANGING = 25


def follow(equipment, ids, seconds):
    """Cars draw their setpoints."""
    for id_ in ids:
        if (power_kw := equipment.setpoint_kw(id_) or 0.0) or equipment.now[id_].power_kw:
            equipment.set(
                id_,
                state=ChargerState.CHARGING if power_kw else ChargerState.PLUGGED_IN,
                power_kw=power_kw,
                currents_a=(power_kw / 0.69,) * 3,
                import_kwh=equipment.now[id_].import_kwh + power_kw * seconds / 3600,
            )
    equipment.commands.clear()


async def lockstep(folder, charging, cycles=400):
    """52 chargers and a meter, 15 simulated seconds a cycle; each changes a tenth of the charging cars."""
    rng = random.Random(1)
    async with rig(folder, chargers=opcua(52)) as r:
        ids = list(r.site.chargers)
        wanted = {id_: 7.0 * (n < charging) for n, id_ in enumerate(ids)}
        began = time.process_time()
        for _ in range(cycles):
            wanted |= {id_: rng.randint(5, 11) for id_ in rng.sample(ids[:charging], charging // 10)}
            follow(r.equipment, ids, 15)
            await r.cycle(15, **wanted)
        return (time.process_time() - began) / cycles


def serve(folder, is_up):
    async def run():
        path, clock = Path(folder, "site.toml"), SystemClock()
        site = load_site(path)
        equipment = FakeEquipment(site, clock)
        faults = [Fault(kind="silence", device=id_, after_s=45) for id_ in list(site.chargers)[:HANGING]]
        async with DeviceServers(site, load_profiles(site, path), equipment, clock, faults=faults) as servers:
            servers.introduce(Path(folder))
            is_up.set()
            while True:
                follow(equipment, site.chargers, 1)
                await servers.publish()
                await asyncio.sleep(1)

    configure_logs()
    asyncio.run(run())


async def real_time(folder):
    """500 encrypted chargers, all charging; 50 setpoints change each second, and all of them every 30."""
    site, profiles = make_site(folder, generator={}, battery={}, chargers=opcua(500, security=None))
    context, rng = multiprocessing.get_context("spawn"), random.Random(1)
    is_up = context.Event()
    servers = context.Process(target=serve, args=(folder, is_up), daemon=True)
    servers.start()
    try:
        is_up.wait()
        began = time.monotonic()
        async with Fleet(site, profiles, SystemClock(), folder) as fleet:
            await fleet.ready(60)
            print(f"500 chargers: subscribed in {time.monotonic() - began:.1f} s")
            ids, wanted, cycles_s, busy_s = list(site.chargers), {}, [], []
            began, began_cpu = time.monotonic(), time.process_time()
            for n in range(CYCLES):
                wanted |= {id_: rng.randint(5, 11) for id_ in rng.sample(ids, 50 if n % 30 else 500)}
                start, start_cpu = time.monotonic(), time.process_time()
                readings = await fleet.read()
                await fleet.write(Setpoints({"pv": 10}, {"battery": n % 5}, dict(wanted)))
                cycles_s.append(time.monotonic() - start)
                busy_s.append(time.process_time() - start_cpu)
                await asyncio.sleep(max(0, start + 1 - time.monotonic()))
            share = (time.process_time() - began_cpu) / (time.monotonic() - began)
    finally:
        servers.kill()
    for name, times_s in (("by the clock", cycles_s), ("of CPU", busy_s)):
        median_s, worst_s = (statistics.quantiles(times_s, n=100, method="inclusive")[n] for n in (49, 98))
        print(f"  read and write, {name}: median {median_s * 1000:.0f} ms, p99 {worst_s * 1000:.0f} ms")
    memory_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"  {share:.0%} of a core, {memory_mb:.0f} MB; {len(readings.chargers)} chargers known at the end")
    print(f"  load average {os.getloadavg()[0]:.1f}")


def main():
    configure_logs(level=40)
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(real_time(Path(folder)))
        for charging in (10, 30):
            cost_s = asyncio.run(lockstep(Path(folder), charging))
            print(f"lockstep, {charging} of 52 charging: {cost_s * 1000:.1f} ms of CPU a cycle, both sides")


if __name__ == "__main__":
    main()
