"""The profile keba-kecontact against boxes that behave as KEBA's guides say."""

import itertools
import random
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
from pytest import approx

from controller.clock import SteppedClock, SystemClock
from controller.devices.fleet import Fleet
from controller.devices.profiles.loading import BUILT_IN
from controller.devices.readings import ChargerState
from tests.devices.fixed import FixedDevice, bench
from tests.devices.keba import KW_PER_A, P30, P40, Keba
from tests.devices.rig import START, make_site, setpoints

BOTH = pytest.mark.parametrize("product", [P30, P40], ids=["P30", "P40"])


@asynccontextmanager
async def keba(folder, product=P30, firmware=10_300, **keys):
    """The box, the bench, and a function that holds a current for some seconds and gives those drawn."""
    clock = SteppedClock(START)
    box = Keba(clock.monotonic, product, firmware=firmware)
    async with bench(folder, box, "chargers", "keba-kecontact", clock=clock, **keys) as b:

        async def hold(amperes, seconds, step_s=5):
            drawn = []
            for _ in range(seconds // step_s):
                await b.read(step_s)
                await b.write(amperes * KW_PER_A)
                drawn.append(box.amperes)
            return drawn

        yield box, b, hold
    assert box.faults == []


async def test_a_keba_is_read_from_its_published_registers(tmp_path):
    registers = {1000: "0000 0003", 1004: "0000 0007", 1008: "0000 2710 0000 4E20 0000 7530"}
    device = FixedDevice(unit255=registers | {1020: "005B 8D80", 1036: "0098 9680"})
    async with bench(tmp_path, device, "chargers", "keba-kecontact") as b:
        seen = await b.read()
        assert (seen.state, seen.power_kw, seen.import_kwh) == (ChargerState.CHARGING, 6, 1000)
        assert seen.currents_a == (10, 20, 30)
        assert device.reads[-1] == (1020, 2), "the power is read last"
        device.put(255, 1000, "0000 0001 0000 0000 0000 0003")
        assert (await b.read()).state == ChargerState.FREE


@pytest.mark.parametrize(
    ("product", "firmware", "kwh"), [(P30, 10_200, 1000), (P40, 10_200, 10_000), (P40, 10_201, 1000)]
)
async def test_an_early_p40_counts_in_whole_watt_hours(tmp_path, product, firmware, kwh):
    async with keba(tmp_path, product, firmware) as (_, b, _):
        assert (await b.read(0)).import_kwh == approx(kwh)


@pytest.mark.parametrize(
    ("product", "writes"),
    [
        (P30, [(5014, 0), (5016, 0), (5018, 45), (5004, 6000), (5004, 10_000), (5014, 1), (5014, 0)]),
        (P40, [(5004, 0), (5016, 0), (5018, 45), (5004, 10_000), (5004, 0)]),
    ],
)
async def test_each_box_is_paused_at_once_and_resumed_in_its_own_way(tmp_path, product, writes):
    async with keba(tmp_path, product) as (box, b, hold):
        assert await hold(0, 20) == [0] * 4
        assert await hold(10, 10) == [0 if product == P30 else 10, 10]
        assert await hold(0, 5) == [0]
        assert (box.writes, b.trouble) == (writes, None)


@BOTH
async def test_a_restless_setpoint_is_followed_and_a_reduction_waits_one_gap_at_most(tmp_path, product):
    chance = random.Random(product)
    async with keba(tmp_path, product) as (box, b, hold):
        wanted, drawn = [], []
        while len(wanted) < 200:
            base = chance.choice([0, 0, 6, 9, 14])
            for _ in range(chance.choice([1, 2, 4, 16])):
                wanted.append(base and base + chance.choice([0, 0.5, 1]))
                drawn += await hold(wanted[-1], 1, step_s=1)
                assert b.trouble is None
        for second in range(20, len(wanted)):
            assert drawn[second] <= max(wanted[second - 5 : second + 1]), second
            assert drawn[second] or not all(wanted[second - 15 : second + 1]), second
        assert (box.failsafe_ma, box.timeout_s) == (0, 45)


@BOTH
@pytest.mark.parametrize(("failsafe_kw", "amperes"), [(0, 0), (3, 0), (4.14, 6)])
async def test_it_falls_back_when_left_alone_and_is_taken_over_again(tmp_path, product, failsafe_kw, amperes):
    async with keba(tmp_path, product, failsafe_kw=failsafe_kw) as (box, b, hold):
        await hold(12, 20)
        b.clock.advance(46)
        assert box.amperes == amperes
        box.writes.clear()
        assert (await hold(12, 20))[1:] == [12] * 3
        assert {address for address, _ in box.writes} <= {5004, 5014}, "the failsafe is still armed"


@BOTH
async def test_a_reboot_shows_in_the_failsafe_that_is_read_back(tmp_path, product):
    async with keba(tmp_path, product) as (box, b, hold):
        await hold(0, 60)
        box.reboot()
        assert await hold(0, 25) == [0] * 5
        assert (box.failsafe_ma, box.timeout_s, b.trouble) == (0, 45, None)


@BOTH
async def test_currents_outside_its_range_are_never_sent(tmp_path, product):
    async with keba(tmp_path, product, min_a=4, max_a=63, failsafe_kw=40) as (box, _, hold):
        await hold(63, 20)
        assert (box.limit_ma, box.failsafe_ma) == (63_000 if product == P30 else 32_000, 32_000)
        assert await hold(5, 5) == [0]


async def test_a_failsafe_that_cannot_be_armed_is_an_alarm_but_does_not_stop_the_setpoint(tmp_path):
    async with keba(tmp_path) as (box, b, hold):
        box.refuses = lambda address, count: address == 5018
        await hold(8, 20)
        assert (await hold(12, 15))[-1] == 12
        assert "its failsafe could not be armed: writing register 5018" in b.trouble.detail
        box.refuses = lambda address, count: False
        await hold(12, 25)
        assert (box.timeout_s, b.trouble) == (45, None)


async def test_power_passes_from_one_box_to_another_only_once_the_first_has_paused(tmp_path):
    clock = SteppedClock(START)
    boxes = [Keba(clock.monotonic), Keba(clock.monotonic, P40)]
    async with AsyncExitStack() as exits:
        urls = [await exits.enter_async_context(box.listening()) for box in boxes]
        site = make_site(tmp_path, chargers={"ids": ["A1", "A2"], "profile": "keba-kecontact", "url": urls})
        fleet = await exits.enter_async_context(Fleet(*site, clock, tmp_path, lockstep=True))
        await fleet.ready(30)
        drawn = []
        for first_a, second_a in [(15, 0)] * 21 + [(16, 0), *[(0, 16)] * 7]:
            clock.advance(1)
            await fleet.read()
            await fleet.write(setpoints(A1=first_a * KW_PER_A, A2=second_a * KW_PER_A))
            drawn.append((boxes[0].amperes, boxes[1].amperes))
    assert [each for each, _ in itertools.groupby(drawn)] == [(15, 0), (16, 0), (0, 16)]


async def test_in_real_time_reads_keep_their_gap_and_leaving_waits_for_the_last_write(tmp_path):
    quick = BUILT_IN["keba-kecontact"].read_text().replace("read_gap_s = 0.5", "read_gap_s = 0.02")
    (tmp_path / "quick.toml").write_text(quick.replace("write_gap_s = 5", "write_gap_s = 0.2"))
    clock = SystemClock()
    box = Keba(clock.monotonic, write_gap_s=0.2)
    box.enabled = False
    async with box.listening() as url:
        site = make_site(tmp_path, chargers={"profile": "quick", "url": url})
        async with Fleet(*site, clock, tmp_path) as fleet:
            await fleet.ready(30)
            await fleet.write(setpoints(A1=6.9))
    assert (box.amperes, box.faults) == (10, [])
    assert min(later - earlier for earlier, later in itertools.pairwise(box.read_times)) >= 0.02
