"""What open dashboards, and a flood of requests, cost the control loop on a site of 500 chargers.

Clients can add only to the loop's CPU time between its cycles.
"""

import asyncio
import contextlib
import logging
import multiprocessing
import os
import random
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import httpx

from controller.logs import configure_logs
from controller.web.supervisor import serving
from simulators.plant.plant import Plant
from tests.sites import HOUR, car, chargers, make_site, scenario
from tests.web.rig import ANY_PORT, advance, service_on, until

CHARGERS = 500
SECONDS = 30


async def dashboard(client, statuses):
    """The requests of static/dashboard.js."""

    async def get(path):
        answer = await client.get(f"/api/v1/{path}")
        statuses[answer.status_code] += 1
        return answer

    await asyncio.sleep(2 * random.random())
    planned_at, reported_at = None, -30
    while True:
        state = (await get("state")).json()
        if state["planned_at"] != planned_at:
            planned_at = (await get("plan")).json()["made_at"]
        if time.monotonic() - reported_at > 30:
            reported_at = time.monotonic()
            await asyncio.gather(get("history"), get("month"), get("alarms"))
        await asyncio.sleep(2)


async def flood(client, statuses):
    while True:
        statuses[
            (await client.get(random.choice(["/api/v1/state", "/metrics", "/healthz"]))).status_code
        ] += 1


def visit(url, behaviour, count, seconds=SECONDS):
    async def run():
        async with httpx.AsyncClient(base_url=url, timeout=60, trust_env=False) as client:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await asyncio.gather(
                        asyncio.sleep(seconds), *(behaviour(client, statuses) for _ in range(count))
                    )

    statuses = Counter()
    asyncio.run(run())
    return dict(statuses)


def usage(pid):
    """CPU seconds, and resident MB."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE") / 1e6


async def main(state_dir, clients):
    rows = [[f"{row}-{n}" for n in range(25)] for row in range(CHARGERS // 25)]
    site = make_site(
        *(chargers(*ids, circuit=f"row-{n}") for n, ids in enumerate(rows)),
        circuits=[{"id": f"row-{n}", "limit_a": 200} for n in range(len(rows))],
        grid={"import_limit_kw": 1500},
        web=ANY_PORT,
    )
    visits = (car(id_, 10 + n % 20, 4 + n % 7) for n, id_ in enumerate(site.chargers))
    plant = Plant(site, scenario(*visits, seconds=HOUR))
    async with service_on(plant, state_dir) as service, serving(service, state_dir) as supervisor:
        await advance(plant, service, 30)
        # The planner has a process of its own on site, and here would be counted as the loop.
        service.controller.scheduler.is_due = lambda *_: False
        await until(lambda: supervisor.process)
        await asyncio.wrap_future(clients.submit(time.sleep, 5))
        print(f"{'Clients':16}{'cycle ms':>10}{'between ms/s':>14}{'web CPU %':>11}{'web MB':>8}  answers")
        for name, behaviour, count in (
            ("none", flood, 0),
            ("20 dashboards", dashboard, 20),
            ("a flood", flood, 20),
            ("none again", flood, 0),
        ):
            visiting = clients.submit(visit, supervisor.url, behaviour, count)
            cycles_s, between_s, began, web_before = (
                [],
                0.0,
                time.monotonic(),
                usage(supervisor.process.pid)[0],
            )
            while not visiting.done():
                plant.advance_to(plant.now() + 1)
                start = time.thread_time()
                await service.cycle()
                cycles_s.append(time.thread_time() - start)
                start = time.thread_time()
                await asyncio.sleep(1)
                between_s += time.thread_time() - start
            seconds, (web_s, web_mb) = time.monotonic() - began, usage(supervisor.process.pid)
            print(
                f"{name:16}{1000 * sum(cycles_s) / len(cycles_s):10.1f}{1000 * between_s / seconds:14.1f}"
                f"{100 * (web_s - web_before) / seconds:11.1f}{web_mb:8.0f}  {visiting.result()}"
            )


if __name__ == "__main__":
    configure_logs(logging.ERROR)
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        asyncio.run(main(Path(folder), pool))
