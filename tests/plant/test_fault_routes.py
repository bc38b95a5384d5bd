"""The plant's faults reach the controller directly, over sockets, and from a scenario file."""

import asyncio

import pytest
from pytest import approx

from controller.devices.profiles.loading import load_profiles
from controller.inputs.errors import InputError
from simulators.backtest.direct import DirectField
from simulators.demo import run_demo
from simulators.plant.plant import Plant
from simulators.scenarios.events import with_events
from simulators.scenarios.faults import Fault
from tests.control.rig import run
from tests.sites import NOON, car, chargers, make_site, scenario

SITE = make_site(chargers("A", "B"))


def from_file(folder, text):
    (folder / "events.toml").write_text("[[faults]]\n" + text.replace("; ", "\n"))
    return with_events(SITE, scenario(), folder / "events.toml")


async def test_a_fault_of_the_plant_and_one_of_a_link_show_together():
    faults = (
        Fault(kind="counter-spike", device="A"),
        Fault(kind="slow-reports", device="A"),
        Fault(kind="garbage", device="B"),
    )
    plant = Plant(SITE, scenario(faults=faults))
    plant.advance_to(NOON + 10)
    readings = await DirectField(plant, 1).read()
    assert {id_: each.import_kwh for id_, each in readings.chargers.items()} == {"A": 1150}
    assert readings.ages_s == {"A": 10}


async def test_the_devices_of_a_dead_site_are_unreachable():
    faults = Fault(kind="grid-outage", device="grid"), Fault(kind="lag", device="A")
    field = DirectField(Plant(SITE, scenario(faults=faults)), 1)
    assert not (await field.read()).chargers
    assert {id_: each.kind for id_, each in field.troubles().items()} == dict.fromkeys("AB", "unreachable")


def test_a_back_test_runs_the_controller_on_the_pcs_clock():
    step, ahead_s = Fault(kind="clock-step", device="controller", size=600, after_s=2, lasts_s=2), []

    def note(plant, controller):
        ahead_s.append(controller.clock.now() - plant.now())

    run(SITE, scenario(car("A"), seconds=6, faults=(step,)), each_cycle=note)
    assert ahead_s == [0, 0, 600, 600, 0, 0]


async def test_the_demo_shows_the_plants_faults_over_sockets(tmp_path):
    faults = (
        Fault(kind="counter-spike", device="A"),
        Fault(kind="reversed-ct", device="grid", lines="L2"),
        Fault(kind="clock-step", device="controller", size=600),
    )
    plant, seen = Plant(SITE, scenario(load=[(0, 9)], faults=faults)), []

    def note(service):
        seen.append((service.field.latest(), service.controller.clock.now() - plant.now()))

    await run_demo(plant, load_profiles(SITE, tmp_path / "site.toml"), NOON + 3, None, asyncio.Event(), note)
    readings, ahead_s = seen[-1]
    assert (readings.chargers["A"].import_kwh, readings.meters["grid"].power_kw) == approx((1150, 3))
    assert ahead_s == 600


def test_a_scenario_file_gives_a_fault_its_size(tmp_path):
    script = from_file(tmp_path, 'kind = "counter-spike"; device = "B"; size = 20')
    assert Plant(SITE, script).readings().chargers["B"].import_kwh == 1030


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "counter-spik"; device = "A"', 'no kind of fault; did you mean "counter-spike"'),
        ('kind = "standby-drain"; device = "A"', 'device: the site has no battery "A"'),
        ('kind = "clock-step"; device = "grid"', 'the device of "clock-step" is "controller"'),
        ('kind = "soc-frozen"; device = "A"; size = 1', '"soc-frozen" takes no size'),
        ('kind = "slow-reports"; device = "A"; size = 0', "from 1 to 3600 s"),
        ('kind = "frozen"; device = "grid"; lines = "L1"', 'lines goes with the kind "reversed-ct"'),
        ('kind = "reversed-ct"; device = "grid"; lines = "L4"', "'L4' is no wiring"),
        ('kind = "car-swap"; device = "A"; lasts_s = 5', "takes no lasts_s"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"faults\[0\].*{message}"):
        from_file(tmp_path, text)
