"""`wattyard run` against six OCPP stations that are not ours, in real time. It takes about four minutes.

python -m tests.benchmarks.ocpp_peers [REPORT_S [OBEY_S]]
"""

import asyncio
import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path

from tests.live.rig import until
from tests.peers.stations import yard

LIMIT_KW, STEP_KW, LEASE_S = 40, 15, 20


async def watch(here, seconds):
    seen_kw, ends_at = [], time.monotonic() + seconds
    while time.monotonic() < ends_at:
        seen_kw.append(here.grid_kw)
        await asyncio.sleep(0.05)
    return seen_kw


def show(what, seen_kw):
    mean = statistics.fmean(seen_kw) / LIMIT_KW
    print(
        f"{what}: mean {mean:.1%} of the limit, from {min(seen_kw):.1f} to {max(seen_kw):.1f} kW", flush=True
    )


async def main(folder, report_s=10, obey_s=0):
    async with yard(folder, LEASE_S, report_s, obey_s) as (here, controller):
        async with controller() as run:
            took_s = await until(lambda: here.grid_kw >= 0.9 * LIMIT_KW, 90)
            print(f"90 % in use {took_s:.1f} s after the controller's start")
            show("steady", await watch(here, 30))
            for _ in range(3):
                here.load_kw = STEP_KW
                took_s = await until(lambda: here.grid_kw <= LIMIT_KW, 60)
                show(f"a load step was answered in {took_s:.2f} s; then", await watch(here, 8.3))
                here.load_kw = 0
                took_s = await until(lambda: here.grid_kw >= 0.9 * LIMIT_KW, 120)
                print(f"90 % in use again after {took_s:.1f} s")
                await watch(here, 5)
            away = max("ABCD", key=here.cars_kw.get)
            here.tell(f"offline {away}")
            show(f"{away} off line for 50 s", await watch(here, 50))
            here.tell(f"online {away}")
            show(f"{away} back", await watch(here, 15))
            await run.stop(signal.SIGKILL)
            print("alarms:", sorted({(each["kind"], each["subject"]) for each in run.said("alarm")}))
        took_s = await until(lambda: not any(here.cars_kw.values()), 3 * LEASE_S)
        print(f"every station at its fallback {took_s:.1f} s after SIGKILL, on a lease of {LEASE_S} s")
        async with controller():
            took_s = await until(lambda: here.grid_kw >= 0.9 * LIMIT_KW, 90)
            show(f"90 % in use {took_s:.1f} s after a restart; then", await watch(here, 5))
        print("profile writes:", here.writes, "schema errors:", here.errors)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch), *map(int, sys.argv[1:])))
