import pytest
from pytest import approx

from controller.inputs.errors import InputError
from simulators.scenarios.events import with_events
from tests.control.rig import run
from tests.sites import battery, make_site, scenario

EVENTS = """
[[faults]]
kind = "silence"
device = "grid"
after_s = 60
lasts_s = 20

[[loads]]
power_kw = 12
after_s = 10

[[deratings]]
battery = "battery"
percent = 25
after_s = 30
lasts_s = 10
"""


def test_a_scenario_file_adds_faults_loads_and_deratings(tmp_path):
    (tmp_path / "events.toml").write_text(EVENTS)
    site = make_site(batteries=[battery()])
    record = run(site, with_events(site, scenario(seconds=90), tmp_path / "events.toml"))
    assert [record.at(second).drawn_kw["battery"] for second in (5, 20, 35, 50)] == approx([0, -12, -5, -12])
    assert ("meter-unknown", "grid") in record.at(70).alarms


def test_a_device_that_the_site_lacks_is_named(tmp_path):
    (tmp_path / "events.toml").write_text(EVENTS.replace('"grid"', '"grit"'))
    with pytest.raises(InputError, match=r'faults\[0\].device: the site has no "grit"; did you mean "grid"'):
        with_events(make_site(batteries=[battery()]), scenario(), tmp_path / "events.toml")


def test_a_delay_is_refused_on_a_fault_that_has_none(tmp_path):
    (tmp_path / "events.toml").write_text(EVENTS.replace("lasts_s = 20", "delay_s = 20"))
    with pytest.raises(InputError, match=r'faults\[0\].delay_s: goes with the kinds "delay" and "lag"'):
        with_events(make_site(batteries=[battery()]), scenario(), tmp_path / "events.toml")
