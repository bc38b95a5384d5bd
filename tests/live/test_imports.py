"""The service's own process stays small: planning and the web server run in other processes."""

import asyncio
import sys
import time

from tests.live.rig import on_loopback, simulated
from tests.sites import battery, car, scenario, site_table

HEAVY = "pvlib pandas scipy sklearn pyomo highspy asyncua httpx holidays plotly fastapi jinja2 cryptography"
HEAVY += " websockets"
RUN_AND_LIST_MODULES = """
import atexit, sys
from controller.cli.app import main
atexit.register(lambda: print(*sys.modules))
main()
"""


async def test_a_plain_modbus_site_runs_without_any_heavy_library(tmp_path):
    group = {"ids": ["A"], "profile": "keba-kecontact", "url": "modbus://127.0.0.1:15023", "max_a": 16}
    path, now = on_loopback(tmp_path, site_table(group, batteries=[battery()])), time.time()
    async with simulated(path, scenario(car("A", start=now), start=now)), asyncio.timeout(60):
        arguments = "-c", RUN_AND_LIST_MODULES, "run", path, "--state-dir", tmp_path / "state"
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(sys.executable, *arguments, stdout=pipe, stderr=pipe)
        try:
            while b'"planned"' not in (line := await process.stderr.readline()):
                assert line, "the service ended before it had a plan"
        finally:
            if process.returncode is None:
                process.terminate()
            out, _ = await process.communicate()
    modules = set(out.decode().split())
    assert "pymodbus" in modules
    assert modules & set(HEAVY.split()) == set()
