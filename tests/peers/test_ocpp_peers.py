"""The whole controller against OCPP stations that are not ours. The benchmark ocpp_peers waits longer."""

import asyncio
import signal
import time

from tests.live.rig import until
from tests.peers.stations import yard


async def test_scarce_power_is_used_a_load_is_answered_and_every_limit_is_a_lease(tmp_path):
    async with yard(tmp_path) as (here, controller), controller() as run:
        await until(lambda: here.grid_kw >= 0.9 * 40, 60)
        assert here.grid_kw <= 40

        here.load_kw = 15
        await until(lambda: here.grid_kw <= 40)

        away = max("ABCD", key=here.cars_kw.get)
        here.tell(f"offline {away}")
        await until(
            lambda: any(
                away in line["devices"]
                for line in run.said("device trouble", detail="its station has disconnected")
            )
        )
        until_then = time.monotonic() + 1.5
        while time.monotonic() < until_then:
            assert here.cars_kw[away] and here.grid_kw <= 40
            await asyncio.sleep(0.05)

        await run.stop(signal.SIGKILL)
        assert here.grid_kw > 15
        here.tell("skip 20")
        for station in here.newest:
            station.ahead_s = 20
        await until(lambda: here.grid_kw == 15, 2)
        assert here.errors == []
        assert "PEER-TAG" not in str(run.log)
