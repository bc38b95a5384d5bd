"""SIGHUP takes in an edited site file, while the service runs over sockets."""

import signal
import time
import tomllib

from pytest import approx

from controller.store.store import Database
from simulators.plant.plant import Plant
from tests.live.rig import Run, on_loopback, simulated, until
from tests.sites import car, chargers, scenario, site_table, write_site


class Watched(Plant):
    """It notes each car that is told to stop."""

    def __init__(self, *arguments):
        self.stopped = set()
        super().__init__(*arguments)

    def command(self, device_id, power_kw):
        if not power_kw and self.chargers[device_id].power_kw:
            self.stopped.add(device_id)
        super().command(device_id, power_kw)


def with_chargers(table, ids, **grid):
    return table | {"chargers": [table["chargers"][0] | {"ids": list(ids)}], "grid": table["grid"] | grid}


async def test_a_reload_lowers_the_limit_and_changes_chargers_and_no_other_car_stops(tmp_path):
    path, now = on_loopback(tmp_path, site_table(chargers(*"ABCD"))), time.time()
    table = tomllib.loads(path.read_text())
    script = scenario(*(car(id_, start=now, start_delay_s=1) for id_ in "ABCD"), start=now)
    async with simulated(path, script, Watched) as (plant, _):
        write_site(tmp_path, with_chargers(table, "ABC"))
        async with Run(path) as run:
            await until(lambda: plant.grid_kw > 33 and run.said("planned"))

            path.write_text("name = ")
            run.process.send_signal(signal.SIGHUP)
            await until(lambda: run.said("alarm", kind="site-file"))
            assert plant.grid_kw > 33

            edited = with_chargers(table, "ABD", import_limit_kw=28)
            write_site(tmp_path, edited | {"tariff": table["tariff"] | {"driver_per_kwh": 0.5}})
            run.process.send_signal(signal.SIGHUP)
            await until(lambda: plant.chargers["D"].power_kw > 4 and 27 < plant.grid_kw <= 28)
            await until(
                lambda: (
                    run.said("alarm ended", kind="site-file") and len(run.said("serving the dashboard")) == 2
                )
            )
            assert plant.stopped == {"C"}
            assert {each["kind"] for each in run.said("alarm")} <= {"site-file", "rehearsal"}
            drawn_kwh = {each.visit.charger_id: each.import_kwh for each in plant.outcomes()}
            assert await run.stop() == 0

    with Database(tmp_path / "state") as database:
        records = database.sessions()
    assert [(each.charger_id, each.departure is None) for each in records] == [
        (id_, id_ != "C") for id_ in "ABCD"
    ]
    assert {each.charger_id: each.delivered_kwh for each in records} == approx(drawn_kwh, abs=0.02)
    assert not plant.judge.violations
