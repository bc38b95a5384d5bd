"""The log of the plant when it runs in real time."""

import asyncio
import time
from types import SimpleNamespace

from structlog.testing import capture_logs

from controller.site.model import Site
from simulators.plant.plant import Plant
from simulators.scenarios.events import with_events
from simulators.scenarios.scenario import Scenario
from simulators.servers import realtime
from tests.sites import battery, site_table


async def test_faults_load_steps_and_deratings_are_logged_as_they_begin_and_end(tmp_path, monkeypatch):
    site = Site.model_validate(site_table(batteries=[battery()]))
    start = time.time()
    (tmp_path / "events.toml").write_text("""
        faults = [{ kind = "silence", device = "grid", after_s = 1, lasts_s = 2 }]
        loads = [{ power_kw = 5, after_s = 4, lasts_s = 2 }]
        deratings = [{ battery = "battery", percent = 0, after_s = 7, lasts_s = 2 }]
    """)
    plant = Plant(site, with_events(site, Scenario(start, start + 12), tmp_path / "events.toml"))
    clock = SimpleNamespace(time=lambda: start, monotonic=iter(range(100)).__next__)
    monkeypatch.setattr(realtime, "time", clock)
    monkeypatch.setattr(realtime, "_STEP_S", 0)
    with capture_logs() as lines:
        servers = SimpleNamespace(publish=lambda: asyncio.sleep(0))
        await realtime.follow_the_clock(plant, servers, asyncio.Event())
    events = ["fault", "fault ended", "load step", "load step ended", "derating", "derating ended"]
    assert [each["event"] for each in lines] == events
    assert (lines[2]["power_kw"], lines[4]["battery"], lines[4]["percent"]) == (5, "battery", 0)
