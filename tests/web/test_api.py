from dataclasses import replace

import pytest

from controller.series.series import Series
from controller.store import changes
from controller.store.batch import Batch
from controller.store.records import ChargingRecord, DriverRequest
from controller.store.store import Database
from simulators.backtest.run import InlinePlanner
from simulators.plant.plant import Plant
from simulators.scenarios.faults import Fault
from tests.control.rig import NoPlanner
from tests.sites import HOUR, NOON, car, chargers, make_site, scenario
from tests.web.rig import at, rig_on


def interval(first, last, **value):
    return {"start": at(first), "end": at(last), **value}


async def test_a_waiting_car_says_what_it_waits_for(rig):
    state = await rig.get("/state")

    a, b, v = state["chargers"]
    assert (a["reason"], a["power_kw"]) == ("Waiting for cheaper power at 15:00", 0)
    assert (a["car"]["promise"]["status"], a["car"]["energy_kwh"]) == ("on-time", 20)
    assert (b["reason"], b["car"]) == ("Free", None)
    assert (v["car"]["soc_percent"], v["car"]["target_soc_percent"]) == (60, 80)


async def test_a_held_car_names_its_conductor_and_the_circuit_shows_its_current(tmp_path):
    site = make_site(
        chargers("A", "B", circuit="row-b", wiring="L2"), circuits=[{"id": "row-b", "limit_a": 20}]
    )
    plant = Plant(site, scenario(car("A"), car("B")))
    async with rig_on(plant, tmp_path, planner=NoPlanner()) as rig:
        state = await rig.get("/state")
        assert await rig.get("/plan") is None

    assert "Held by row-b, L2" in [each["reason"] for each in state["chargers"]]
    assert state["circuits"][0]["currents_a"] == pytest.approx(plant.currents_a("row-b"), abs=0.01)
    assert state["circuits"][0]["currents_a"][1] > 19


async def test_a_driver_is_answered_at_once_and_then_by_the_plan(rig):
    answer = await rig.driver("A").put("/driver", json={"departure": at(1), "energy_kwh": 5})
    assert answer.json()["charger"]["car"]["promise"]["status"] == "checking"
    assert answer.json()["charger"]["plan"] is None

    await rig.run(30)
    charger = (await rig.driver("A").get("/driver")).json()["charger"]
    assert charger["car"]["promise"]["status"] == "on-time"
    assert len(charger["plan"]["power_kw"]) == 2
    await rig.run(HOUR)
    assert rig.plant.outcomes()[0].delivered_kwh == pytest.approx(5, abs=0.2)


async def test_what_is_only_likely_becomes_a_promise_when_the_driver_confirms_it(plant, tmp_path):
    def took_a_quarter(day):
        arrival = NOON - 24 * HOUR * day
        said = DriverRequest(arrival + 8 * HOUR, 20)
        return ChargingRecord(
            f"A/{day}", "A", arrival, said.departure, stated=said, delivered_kwh=5, filled_at=arrival + HOUR
        )

    with Database(tmp_path, create=True) as store:
        store.save(Batch(sessions={str(day): took_a_quarter(day) for day in range(1, 59)}))
    async with rig_on(plant, tmp_path) as rig:
        assert (await rig.get("/chargers/A"))["car"]["promise"]["status"] == "likely"
        answer = await rig.driver("A").put("/driver", json={"departure": at(8), "energy_kwh": 20})
        assert answer.json()["charger"]["car"]["promise"]["status"] == "checking"
        await rig.run(30)
        charger = await rig.get("/chargers/A")

    assert charger["car"]["promise"]["status"] == "on-time"
    assert sum(charger["plan"]["power_kw"]) / 2 == pytest.approx(20, abs=0.3)


async def test_what_the_charger_cannot_give_is_not_promised(rig):
    answer = await rig.driver("A").put("/driver", json={"departure": at(1)})

    promise = answer.json()["charger"]["car"]["promise"]
    assert (promise["status"], promise["shortfall_kwh"]) == ("short", pytest.approx(20 - 11.04, abs=0.2))


async def test_what_the_site_cannot_give_is_not_promised(rig):
    await rig.operator.post("/limits", json={"import_kw": 5, "end": at(9), "source": "DSO"})
    await rig.driver("A").put("/driver", json={"departure": at(2), "energy_kwh": 20})
    await rig.run(30)

    promise = (await rig.get("/chargers/A"))["car"]["promise"]
    assert (promise["status"], promise["shortfall_kwh"]) == ("short", pytest.approx(10.2, abs=0.5))


async def test_a_plan_that_is_no_longer_followed_promises_nothing(plant, tmp_path):
    planner = InlinePlanner(plant.site.control)
    async with rig_on(plant, tmp_path, planner=planner) as rig:
        planner.solve = NoPlanner().solve
        await rig.run(3.1 * HOUR)

        assert (await rig.get("/chargers/A"))["car"]["promise"]["status"] == "unknown"
        assert await rig.get("/plan") is None


async def test_charge_now_does_not_wait_for_the_price(rig):
    await rig.operator.put("/chargers/A/request", json={"charge_now": True})
    await rig.run(60)

    charger = await rig.get("/chargers/A")
    assert charger["power_kw"] == pytest.approx(11, abs=0.1)
    assert charger["reason"] == "Charging now, as the driver asked"
    assert charger["car"]["promise"]["ready_at"].startswith("2026-06-09T13:4")


async def test_a_car_is_discharged_only_with_consent_and_above_its_floor(rig):
    market = [interval(0, 3, per_kwh=2), interval(3, 12, per_kwh=0.1)]
    await rig.operator.put("/prices", json={"intervals": market})
    await rig.run(300)
    assert rig.plant.chargers["V"].power_kw == 0

    driver = await rig.driver_at_car("V")
    await driver.put("/driver", json={"discharge_allowed": True, "min_soc_percent": 50})
    await rig.run(2 * HOUR)
    car = (await rig.get("/chargers/V"))["car"]
    assert car["soc_percent"] == pytest.approx(50, abs=0.5)
    assert car["compensation"] == pytest.approx(0.05 * car["returned_kwh"], abs=0.001)


@pytest.mark.parametrize(
    ("charger_id", "body", "status", "cause"),
    [
        ("B", {}, 409, "no car is plugged in"),
        ("A", {"session_id": "gone"}, 409, "another car"),
        ("A", {"departure": at(-1)}, 422, "departure: must be in the future"),
        ("A", {"departure": 1781006400}, 422, "departure: should be a time"),
        ("A", {"energy_kwh": 5, "target_soc_percent": 80}, 422, "either energy_kwh or"),
        ("A", {"target_soc_percent": 80}, 409, "does not tell its state of charge"),
        ("A", {"discharge_allowed": True}, 409, "cannot discharge"),
        ("A", {"energy_kwh": 1e-320}, 422, "energy_kwh: should be greater than or equal to 0.01"),
        ("V", {"target_soc_percent": 0.8}, 422, "target_soc_percent: should be greater than or equal to 1"),
        ("A", {"charger_id": "V"}, 422, "charger_id: unknown key"),
    ],
)
async def test_a_request_that_could_not_be_followed_is_refused(rig, charger_id, body, status, cause):
    answer = await rig.driver(charger_id).put("/driver", json=body)

    assert (answer.status_code, cause in answer.json()["detail"]) == (status, True), answer.text
    assert await rig.get("/changes") == []


async def test_the_next_driver_sees_and_inherits_nothing(tmp_path):
    visits = car("A", 3, 0.1), car("A", 7, 2, after_s=900)
    async with rig_on(Plant(make_site(), scenario(*visits, seconds=HOUR)), tmp_path) as rig:
        first = await rig.driver("A").put("/driver", json={"energy_kwh": 77.7, "charge_now": True})
        await rig.run(600)
        between = await rig.driver("A").get("/driver")
        await rig.run(400)
        second = await rig.driver("A").get("/driver")

    assert between.json()["charger"]["car"] is None
    assert first.json()["charger"]["car"]["session_id"] not in between.text + second.text
    assert second.json()["charger"]["car"]["energy_kwh"] == 7
    assert not second.json()["charger"]["car"]["charge_now"]


async def test_a_limit_is_obeyed_until_it_is_ended_and_both_are_recorded(rig):
    await rig.driver("A").put("/driver", json={"charge_now": True})
    made = await rig.operator.post(
        "/limits", json={"import_kw": 6, "end": "2026-06-09T14:00", "source": "DSO"}
    )
    assert made.status_code == 201
    assert await rig.get("/limits") == [made.json()]
    await rig.run(120)
    assert 4 < rig.plant.grid_kw <= 6

    assert (await rig.operator.delete(f"/limits/{made.json()['id']}")).status_code == 204
    assert (await rig.operator.delete(f"/limits/{made.json()['id']}")).status_code == 404
    await rig.run(120)
    assert rig.plant.grid_kw > 10
    record = await rig.get("/changes")
    assert [(each["action"], each["role"], each["subject"]) for each in record] == [
        ("end-limit", "operator", "1"),
        ("add-limit", "operator", "1"),
        ("set-request", "driver", "A"),
    ]
    assert (record[1]["detail"]["source"], record[1]["address"]) == ("DSO", "127.0.0.1")
    assert await rig.get("/changes", before_id=record[1]["id"]) == record[2:]


async def test_a_pause_prices_a_forecast_and_a_request_outlast_a_restart(plant, tmp_path):
    async with rig_on(plant, tmp_path) as rig:
        await rig.driver("A").put("/driver", json={"charge_now": True})
        await rig.operator.put(
            "/prices", json={"currency": "EUR", "intervals": [interval(2, 3, per_kwh=0.77)]}
        )
        await rig.run(30)
        await rig.operator.put("/forecasts/mill", json={"intervals": [interval(6, 7, power_kw=3)]})
        await rig.run(30)
        assert (await rig.get("/plan"))["steps"][12]["generation_kw"] == pytest.approx(3, abs=0.1)
        await rig.operator.post("/pause")

    async with rig_on(plant, tmp_path) as rig:
        state = await rig.get("/state")
        assert state["is_paused"] and plant.chargers["A"].power_kw == 0
        assert state["chargers"][0]["car"]["promise"]["status"] == "unknown"
        await rig.operator.post("/resume")
        await rig.run(120)
        steps = (await rig.get("/plan"))["steps"]
        assert (steps[4]["buy_per_kwh"], steps[12]["generation_kw"]) == (0.77, pytest.approx(3, abs=0.1))
        assert plant.chargers["A"].power_kw > 10

    async with rig_on(plant, tmp_path) as rig:
        assert not (await rig.get("/state"))["is_paused"]


async def test_taking_prices_back_brings_back_those_of_the_feed(rig):
    book = rig.service.controller.forecaster.prices
    book.set_market(Series([NOON], [NOON + 2 * HOUR], [0.3]))
    for price in (5, 7):
        await rig.operator.put("/prices", json={"intervals": [interval(0, 3, per_kwh=price)]})
    assert (await rig.get("/state"))["grid"]["buy_per_kwh"] == 7

    await rig.operator.delete("/prices")
    assert book.market == Series([NOON], [NOON + 2 * HOUR], [0.3])


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("/prices", {"currency": "USD", "intervals": [interval(0, 1, per_kwh=1)]}, "the tariff is in EUR"),
        (
            "/prices",
            {"intervals": [interval(1, 3, per_kwh=1), interval(0, 2, per_kwh=1)]},
            "[0]: it overlaps",
        ),
        ("/prices", {"intervals": [interval(1, 1, per_kwh=1)]}, "end is not after its start"),
        ("/prices", {"intervals": [interval(9000, 9001, per_kwh=1)]}, "none is within 31 days"),
        ("/forecasts/mill", {"intervals": [interval(0, 1, power_kw=30_000)]}, "far from 0 to 50 kW"),
        ("/prices", {"intervals": [interval(0, 1, per_kwh=999_999)]}, "per_kwh: 999999 is beyond"),
        ("/forecasts/load", {"intervals": [interval(0, 1, power_kw=30_000)]}, "limit of ±900"),
        ("/forecasts/laod", {"intervals": [interval(0, 1, power_kw=3)]}, 'did you mean "load"'),
    ],
)
async def test_an_implausible_series_is_refused(rig, path, body, cause):
    assert cause in (await rig.operator.put(path, json=body)).json()["detail"]
    assert await rig.get("/changes") == []


async def test_on_a_full_disk_a_pause_and_a_driver_are_obeyed_and_a_limit_is_refused(rig):
    await rig.service.recorder.call(lambda store: store.db.execute("PRAGMA query_only = ON"))

    limit = await rig.operator.post("/limits", json={"import_kw": 6, "end": at(1), "source": "DSO"})
    assert (limit.status_code, await rig.get("/limits")) == (503, [])
    assert (await rig.driver("A").put("/driver", json={"charge_now": True})).status_code == 200
    assert (await rig.operator.post("/pause")).status_code == 204
    assert rig.service.controller.paused


async def test_a_lost_meter_shows_in_health_alarms_and_metrics(plant, tmp_path):
    lost = Fault(kind="offline", device="grid", after_s=60, lasts_s=60)
    async with rig_on(Plant(plant.site, replace(plant.scenario, faults=(lost,))), tmp_path) as rig:
        assert (await rig.client().get("http://127.0.0.1/healthz")).status_code == 200
        await rig.run(60)
        health = await rig.client().get("http://127.0.0.1/healthz")
        assert (health.status_code, health.json()["problems"]) == (503, ["the grid meter is unknown"])
        metrics = (await rig.client().get("http://127.0.0.1/metrics")).text
        assert 'wattyard_device_up{device="grid",kind="meter"} 0.0' in metrics
        assert "\nwattyard_grid_power_watts" not in metrics
        assert (await rig.get("/state"))["grid"]["power_kw"] is None

        await rig.run(120)
        [alarm] = [each for each in await rig.get("/alarms") if each["kind"] == "meter-unknown"]
        assert alarm["start"] < alarm["end"]


def test_drivers_cannot_push_an_operator_out_of_the_record(tmp_path, monkeypatch):
    monkeypatch.setattr(changes, "CHANGES_KEPT", 3)
    with Database(tmp_path, create=True) as store:
        for role in ["operator"] + 10 * ["driver"]:
            changes.add_change(store.db, changes.Change(NOON, role, "", "pause", None, "{}"))
        assert [each.role for each in changes.changes(store.db, 100)] == 3 * ["driver"] + ["operator"]


async def test_an_absurd_price_in_the_database_is_ignored_and_cars_charge(tmp_path):
    site = make_site(tariff={"currency": "SEK", "buy_per_kwh": 2.5, "dynamic": {"exchange_rate": 11.5}})
    with Database(tmp_path, create=True) as store:
        edges = [NOON, NOON + HOUR, NOON + 2 * HOUR]
        changes.set_given_series(store.db, "prices", Series.between(edges, [0.1, 999_999]))
    async with rig_on(Plant(site, scenario(car("A"))), tmp_path, 60) as rig:
        assert max(step["buy_per_kwh"] for step in (await rig.get("/plan"))["steps"]) < 3
        assert (await rig.get("/state"))["grid"]["buy_per_kwh"] == 1.15
        assert rig.plant.chargers["A"].power_kw > 10


async def test_a_car_whose_need_or_departure_is_a_guess_is_not_shown_as_on_time(tmp_path):
    unsaid = {"requested_kwh": None, "stated_departure": None}
    async with rig_on(Plant(make_site(), scenario(car("A", 10, 8, **unsaid))), tmp_path) as rig:
        for said, status in [
            ({}, "likely"),
            ({"energy_kwh": 10}, "likely"),
            ({"energy_kwh": 10, "departure": at(6)}, "on-time"),
        ]:
            await rig.driver("A").put("/driver", json=said)
            await rig.run(30)
            assert (await rig.get("/chargers/A"))["car"]["promise"]["status"] == status
