import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.store.records import Alarm
from simulators.backtest.setting import on_arrival
from simulators.plant.plant import Plant
from simulators.plant.results import results
from tests.conftest import ROOT
from tests.sites import HOUR, NOON, battery, car, make_site, pv, scenario, steps
from tests.web.conftest import TARIFF
from tests.web.rig import MARKUP, rig_on

CONTROL = {"horizon_hours": 6, "slot_minutes": 60}


async def test_the_month_matches_a_plant_that_really_charges_on_arrival(tmp_path):
    site = make_site(tariff=TARIFF | {"demand_charge_per_kw": 1}, generators=[pv()], control=CONTROL)
    visits = car("A", 15, 5), car("B", 20, 4.5, after_s=1000), car("C", 8, 3, after_s=2000)
    day = scenario(
        *visits, seconds=6 * HOUR, load=[(0, 4)], generation_kw={"pv": steps((0, 0), (2 * HOUR, 8))}
    )
    plant = Plant(site, day)
    async with rig_on(plant, tmp_path, 6 * HOUR) as rig:
        month, history = await rig.get("/month"), await rig.get("/history")

    for bill, truth in (("actual", plant), ("on_arrival", on_arrival(site, day, plant.now()))):
        figures = results(truth)
        assert month[bill]["energy_cost"] == pytest.approx(figures.energy_cost, rel=0.03)
        assert month[bill]["peak_kw"] == pytest.approx(figures.peak_kw, rel=0.03)
    delivered_kwh = results(plant).delivered_kwh
    actual, other = month["actual"], month["on_arrival"]
    # Six hours of June's 720 earn that share of the lower demand charge.
    demand_saving = (other["demand_cost"] - actual["demand_cost"]) * 6 / 720
    assert month["saving"] == pytest.approx(
        other["energy_cost"] - actual["energy_cost"] + demand_saving, abs=0.01
    )
    assert demand_saving > 0.03 and not month["on_arrival_exceeds_limit"]
    assert (month["sessions"], month["drivers_paid"]) == (3, pytest.approx(0.5 * delivered_kwh, abs=0.01))
    known = [step for step in history["steps"] if step["grid_kw"] is not None]
    assert (len(history["steps"]), len(known)) == (288, 72)
    assert sum(step["chargers_kw"] for step in known) / 12 == pytest.approx(delivered_kwh, rel=0.05)


async def test_emptying_the_battery_is_no_saving(tmp_path):
    site = make_site(batteries=[battery(discharge_efficiency=1)], tariff=TARIFF, control=CONTROL)
    async with rig_on(Plant(site, scenario(seconds=6 * HOUR, load=[(0, 10)])), tmp_path, 2 * HOUR) as rig:
        month, plan = await rig.get("/month"), await rig.get("/plan")

    assert month["actual"]["energy_cost"] < 0.5
    assert month["saving"] == pytest.approx(0, abs=0.3)
    assert plan["steps"][0]["batteries_kw"] == pytest.approx(-10, abs=0.1)
    assert plan["steps"][0]["soc_percent"] == pytest.approx(25, abs=0.5)


async def test_metrics_parse_and_hold_all_that_the_alert_rules_use(rig):
    for watcher in rig.service.watchers:
        watcher(0.25)
    rig.service.controller.alarms.active["x", "y"] = Alarm("store", f'"\n\\{MARKUP}', "", NOON)
    text = (await rig.client().get("http://127.0.0.1/metrics")).text

    samples = [each for family in text_string_to_metric_families(text) for each in family.samples]
    rules = (ROOT / "deploy/alerts.yml").read_text()
    assert set(re.findall(r"wattyard_\w+", rules)) <= {each.name for each in samples}
    [alarm] = [each for each in samples if each.name == "wattyard_alarm"]
    assert alarm.labels["subject"] == f'"\n\\{MARKUP}'
    buckets = {each.labels["le"]: each.value for each in samples if each.name.endswith("_bucket")}
    assert {"0.05", "0.1", "0.15", "0.2", "0.25"} < buckets.keys()
    assert buckets["+Inf"] >= buckets["0.25"] > buckets["0.225"]


async def test_the_month_says_when_charging_on_arrival_would_exceed_the_connection(tmp_path):
    site = make_site(grid={"import_limit_kw": 15}, control=CONTROL)
    async with rig_on(Plant(site, scenario(car("A"), car("B"), seconds=HOUR)), tmp_path, 1800) as rig:
        assert (await rig.get("/month"))["on_arrival_exceeds_limit"]
