"""Counts profile writes, and overloads, for six OCPP stations under the real dispatch on a stepped clock.

python -m tests.benchmarks.ocpp_writes
"""

import asyncio
import logging
import random
import statistics
import tempfile
from collections import deque
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from controller.control.controller import Controller
from controller.devices.readings import MeterReading
from controller.logs import configure_logs
from controller.metering.restored_state import RestoredState
from controller.site.loading import load_site
from tests.ocpp.rig import ENERGY, VERSIONS, group, rig

IDS, LIMIT_KW, SECONDS = "ABCDEF", 40, 1800


def steady(second, draw):
    return 5 + draw.uniform(-0.005, 0.005)


def noisy(second, draw):
    return 5 + draw.gauss(0, 0.15)


def switching(second, draw):
    """15 kW more for two minutes in every five."""
    return noisy(second, draw) + 15 * (second % 300 >= 180)


async def measure(folder, load, report_s, obey_s):
    draw, grid_kw = random.Random(1), []
    async with rig(folder, group(*IDS)) as r:
        controller = Controller(load_site(r.path), r.clock, RestoredState())
        stations = [await r.station(id_, VERSIONS[n % 3]) for n, id_ in enumerate(IDS)]
        for station in stations:
            station.overrides["TriggerMessage"] = lambda _: {"status": "Rejected"}
            station.limits_kw, station.register_wh = deque([0.0], maxlen=obey_s + 1), 1000_000
            await station.plug_in()
            station.received.clear()
        for second in range(SECONDS):
            r.clock.advance(1)
            for n, station in enumerate(stations):
                station.limits_kw.append(station.limit_kw())
                station.power_kw = station.limits_kw[0]
                station.register_wh += station.power_kw / 3.6
                if (status := "Charging" if station.power_kw else "SuspendedEVSE") != station.statuses[1]:
                    await station.status(status)
                if station.power_kw and (second + 7 * n) % report_s == 0:
                    await station.draw(station.power_kw, station.value(ENERGY, round(station.register_wh)))
            grid_kw.append(load(second, draw) + sum(each.power_kw for each in stations))
            readings = replace(await r.fleet.read(), meters={"grid": MeterReading(grid_kw[-1])})
            await r.fleet.write(controller.step(readings, {}, {}))
    per_day = [len(each.calls("SetChargingProfile")) * 86_400 / SECONDS for each in stations]
    over_s = max(
        (len(list(run)) for is_over, run in groupby(kw > 1.01 * LIMIT_KW for kw in grid_kw) if is_over),
        default=0,
    )
    print(
        f"{load.__name__:9} report {report_s:2} s, obey {obey_s} s: writes a day, mean "
        f"{statistics.fmean(per_day):5.0f}, most {max(per_day):5.0f}; "
        f"in use {statistics.fmean(grid_kw) / LIMIT_KW:.1%}; longest overload {over_s} s",
        flush=True,
    )


if __name__ == "__main__":
    configure_logs(logging.ERROR)
    for case in (steady, 10, 0), (noisy, 10, 0), (switching, 10, 0), (switching, 60, 4):
        with tempfile.TemporaryDirectory() as scratch:
            asyncio.run(measure(Path(scratch), *case))
