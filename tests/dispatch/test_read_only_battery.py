"""A battery that takes no setpoints is never counted on, and raises no alarm for going its own way."""

from dataclasses import replace

import pytest

from simulators.plant.units import BatteryUnit
from tests.control.rig import NoPlanner, run
from tests.sites import battery, car, make_site, scenario


@pytest.mark.parametrize("own_kw", [-15, 15])
def test_the_cars_get_only_what_the_grid_has_left(monkeypatch, own_kw):
    reading, command = BatteryUnit.reading, BatteryUnit.command
    monkeypatch.setattr(BatteryUnit, "reading", lambda self: replace(reading(self), read_only=True))
    monkeypatch.setattr(BatteryUnit, "command", lambda self, time, _: command(self, time, own_kw))
    monkeypatch.setattr(BatteryUnit, "arm", lambda *_: None)
    site = make_site(batteries=[battery()])
    record = run(site, scenario(*map(car, "ABCDE"), seconds=150))
    for each in record.between(1):
        assert sum(each.set_kw[id_] for id_ in "ABCDE") <= 40 - max(own_kw, 0) + 1e-6
        assert not each.alarms
    assert sum(record.at(140).drawn_kw[id_] for id_ in "ABCDE") > 37 - max(own_kw, 0)
    assert not record.plant.judge.violations


def test_it_is_left_out_of_the_plan(monkeypatch):
    reading, problems = BatteryUnit.reading, []
    monkeypatch.setattr(
        BatteryUnit, "reading", lambda self: replace(reading(self), read_only=self.id == "own")
    )

    class Planner:
        async def solve(self, problem):
            problems.append(problem)
            return await NoPlanner().solve(problem)

    site = make_site(batteries=[battery("own"), battery("ours")])
    run(site, scenario(car("A"), seconds=10), planner=Planner())
    assert {each.id for problem in problems for each in problem.batteries} == {"ours"}
