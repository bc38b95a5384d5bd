"""The whole controller against a charger server that is not ours."""

import asyncio
import time
import tomllib
from dataclasses import replace

from controller.devices.readings import MeterReading
from simulators.plant.plant import Plant
from tests.live.rig import Run, on_loopback, simulated, until
from tests.peers.node import NodeChargers
from tests.sites import HOUR, battery, chargers, pv, scenario, site_table, steps, write_site

IDS = [f"C{n}" for n in range(10)]


async def test_scarce_power_is_used_and_a_sudden_load_is_answered(tmp_path):
    load_kw = cars_kw = 0.0

    class WithForeignCars(Plant):
        """Our simulators are the meter, the PV and the battery."""

        def readings(self):
            meter = MeterReading(self.grid_kw + cars_kw + load_kw)
            return replace(super().readings(), meters={"grid": meter})

    async def follow_the_cars():
        nonlocal cars_kw
        while True:
            cars_kw = await asyncio.to_thread(peer.power_kw)
            await asyncio.sleep(0.1)

    now = time.time()
    ours = on_loopback(tmp_path, site_table(batteries=[battery()], generators=[pv()]))
    (tmp_path / "controller").mkdir()
    with NodeChargers(tmp_path) as peer:
        peer.start(IDS, car={"RequestedEnergyKwh": 60, "DepartureTime": now + 2 * HOUR}, max_per_request=7)
        path = write_site(
            tmp_path / "controller",
            tomllib.loads(ours.read_text()) | {"chargers": [chargers(*IDS, url=peer.url)]},
        )
        script = scenario(start=now, generation_kw={"pv": steps((0, 15), start=now)})
        async with simulated(ours, script, WithForeignCars) as (plant, _), Run(path) as run:
            following = asyncio.create_task(follow_the_cars())
            try:
                took_s = await until(
                    lambda: run.said("planned", cars=10) and cars_kw >= 0.9 * (40 + 15 + 20), 60
                )
                await until(lambda: plant.grid_kw + cars_kw > 38)
                load_kw = 25
                answer_s = await until(lambda: plant.grid_kw + cars_kw + load_kw <= 40, 3)
                await until(lambda: cars_kw >= 0.9 * (40 + 15 + 20 - 25))
            finally:
                following.cancel()
                await asyncio.gather(following, return_exceptions=True)
    print(f"in use after {took_s:.1f} s; the load was answered in {answer_s:.2f} s")
    assert not run.said("alarm")
