"""The service as it runs on site: its own process, real sockets, real time."""

import asyncio
import json
import signal
import socket
import time
from datetime import UTC, datetime, timedelta

from pytest import approx

from controller.store import rehearsal
from controller.store.store import Database
from simulators.scenarios.faults import Fault
from tests.conftest import WATTYARD
from tests.live.rig import Run, on_loopback, simulated, until
from tests.sites import battery, car, chargers, pv, scenario, site_table, steps


def busy_site(folder):
    """Four cars that want more than grid, PV and battery can give, behind an encrypted server."""
    group = chargers(*"ABCD", security="sign-and-encrypt")
    grid = {"import_limit_kw": 20, "export_limit_kw": 3, "reserve_kw": 15}
    table = site_table(group, grid=grid, batteries=[battery(max_discharge_kw=10)], generators=[pv()])
    now = time.time()
    cars = [car(id_, start=now, start_delay_s=1) for id_ in "ABCD"]
    return on_loopback(folder, table), scenario(
        *cars, start=now, generation_kw={"pv": steps((0, 8), start=now)}
    )


def cars_kw(plant):
    return sum(unit.power_kw for unit in plant.chargers.values())


async def test_a_kill_loses_nothing_and_sigterm_leaves_every_device_safe(tmp_path):
    path, script = busy_site(tmp_path)
    async with simulated(path, script) as (plant, _):
        async with Run(path) as first:
            await until(lambda: cars_kw(plant) > 36 and first.said("planned"))
            async with Run(path) as second:
                await second.process.wait()
            assert second.process.returncode == 2
            assert "--state-dir: another controller is already running" in second.log[-1]["text"]
            async with Run(path, "--state-dir", tmp_path / "elsewhere") as second:
                await second.process.wait()
            assert "grid.meter: another controller is already running" in second.log[-1]["text"]
            with Database(tmp_path / "state") as store:
                await until(lambda: sum(each.delivered_kwh for each in store.sessions()) > 0.01)
        async with Run(path) as third:
            await until(lambda: third.said("planned"))
            assert cars_kw(plant) > 30
            assert await third.stop(signal.SIGTERM) == 0
        assert not third.said("car arrived")
        assert not third.said("text")
        assert [plant.setpoint_kw(id_) for id_ in (*"ABCD", "battery", "pv")] == approx([0, 0, 0, 0, 0, 3])
        await until(lambda: cars_kw(plant) == 0)
        with Database(tmp_path / "state") as store:
            records = store.sessions()
            assert json.loads(store.plan_at().plan_json)["status"] in ("optimal", "feasible")
        # What flowed while the cars followed the last setpoint is credited at the next start.
        assert {each.charger_id: each.delivered_kwh for each in records} == approx(
            {each.visit.charger_id: each.import_kwh for each in plant.outcomes()}, abs=0.02
        )
        assert len(records) == 4


async def test_an_outside_limit_and_a_lost_meter_reach_the_chargers(tmp_path, wattyard):
    path, script = busy_site(tmp_path)
    state = ("--state-dir", tmp_path / "state")
    async with simulated(path, script) as (plant, servers), Run(path) as run:
        await until(lambda: plant.grid_kw > 19)
        end = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
        _, out, _ = wattyard(
            "limit", path, *state, "--import-kw", 12, "--to", end, "--source", "grid operator"
        )
        assert out.startswith("1: import 12 kW")
        await until(lambda: 11 < plant.grid_kw <= 12)
        with Database(tmp_path / "state") as store:
            await until(store.plan_at)
            await until(lambda: isinstance(json.loads(store.plan_at().problem_json)["import_limit_kw"], list))
        assert wattyard("limit", path, *state, "--cancel", 1)[1].startswith("No outside limit")
        await until(lambda: plant.grid_kw > 19)

        servers.inject(Fault(kind="silence", device="grid"))
        await until(lambda: run.said("alarm", kind="meter-unknown") and plant.grid_kw <= 5)
        servers.mend()
        await until(lambda: run.said("alarm ended", kind="meter-unknown"))
        await run.stop()
    with Database(tmp_path / "state") as store:
        (alarm,) = [each for each in store.alarms() if each.kind == "meter-unknown"]
    assert alarm.end > alarm.start

    (tmp_path / "past.json").write_text(wattyard("problem", path, *state)[1])
    code, out, _ = wattyard("plan", tmp_path / "past.json", "--json")
    assert (code, len(json.loads(out)["power_kw"])) == (0, 5)


async def test_systemd_is_told_of_each_cycle_and_a_dry_run_writes_nothing(tmp_path):
    path, script = busy_site(tmp_path)
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        systemd.setblocking(False)
        address = "@" + systemd.getsockname()[1:].decode()
        async with (
            simulated(path, script) as (plant, _),
            Run(path, "--dry-run", NOTIFY_SOCKET=address) as run,
        ):
            written = []
            plant.command = plant.arm = lambda *arguments: written.append(arguments)
            heard = [await loop.sock_recv(systemd, 100) for _ in range(3)]
            assert heard == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            while not run.said("planned", cars=4):
                await loop.sock_recv(systemd, 100)
            assert await run.stop(signal.SIGINT) == 0
            while heard[-1] != b"STOPPING=1":
                heard.append(await loop.sock_recv(systemd, 100))
    assert written == []


async def test_simulate_in_one_process_and_run_in_another(tmp_path):
    path = on_loopback(tmp_path, site_table(chargers(*"ABCDEFGHIJKL"), batteries=[battery()]))
    (tmp_path / "cars.csv").write_text(
        "charger_id,arrival,departure,delivered_kwh,requested_kwh,stated_departure\n"
        "C,2024-03-01T09:00Z,2024-03-01T10:00Z,11,11,2024-03-01T10:00Z\n"
    )
    replay = ["--sessions", tmp_path / "cars.csv", "--from", "2024-03-01", "--to", "2024-03-02"]
    simulator = await asyncio.create_subprocess_exec(
        WATTYARD, "simulate", path, *replay, stderr=asyncio.subprocess.PIPE
    )
    try:
        # The controller starts first, and takes the devices in when they appear.
        async with Run(path) as run:
            await until(lambda: run.said("car arrived", charger="C"))
            await until(lambda: run.said("alarm", kind="rehearsal"))
            with Database(tmp_path / "state" / rehearsal.FOLDER) as store:
                await until(lambda: sum(each.delivered_kwh for each in store.sessions()) > 0.005)
            with Database(tmp_path / "state") as store:
                assert (store.sessions(), store.registers(), store.quarters(0)) == ([], [], [])
    finally:
        simulator.terminate()
        last = json.loads((await simulator.communicate())[1].splitlines()[-1])
    assert (simulator.returncode, last["sessions"], last["limit_violations"]) == (0, 1, 0)
    assert last["delivered_kwh"] > 0
