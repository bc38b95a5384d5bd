"""Consent to V2G needs proof of being at the car, and never passes to the next driver."""

import pytest

from controller.web.server.guard import Rate
from simulators.plant.plant import Plant
from simulators.scenarios.scenario import CarBattery
from tests.control.rig import NoPlanner
from tests.sites import HOUR, car, chargers, make_site, scenario
from tests.web.rig import at, rig_on

CONSENT = {"discharge_allowed": True, "min_soc_percent": 50}


def visit(soc_percent, stay_h=2, after_s=0, **traits):
    return car("V", 30, stay_h, after_s, pack=CarBattery(60, soc_percent), requested_kwh=None, **traits)


def rig_with(tmp_path, *visits):
    site = make_site(chargers("V", max_kw=3, max_discharge_kw=3))
    return rig_on(Plant(site, scenario(*visits, seconds=3 * HOUR)), tmp_path, 5, NoPlanner())


async def guess(client, soc_percent):
    session_id = (await client.get("/driver")).json()["charger"]["car"]["session_id"]
    answer = await client.post(
        "/driver/presence", json={"session_id": session_id, "soc_percent": soc_percent}
    )
    return answer.status_code


async def consent_of(rig):
    car = (await rig.get("/chargers/V"))["car"]
    return car["discharge_allowed"], car["min_soc_percent"]


async def test_a_printed_key_sets_a_request_but_gives_no_consent_and_the_operator_does(tmp_path):
    async with rig_with(tmp_path, visit(60)) as rig:
        assert (await rig.driver("V").put("/driver", json={"departure": at(1)})).status_code == 200
        assert (await rig.driver("V").put("/driver", json=CONSENT)).status_code == 403
        assert await consent_of(rig) == (False, 30)
        await rig.operator.put("/chargers/V/request", json=CONSENT)
        assert await consent_of(rig) == (True, 50)


async def test_the_link_looks_the_same_at_any_level_while_the_level_is_asked_for(tmp_path):
    seen = []
    for soc_percent in (23, 91):
        (state_dir := tmp_path / str(soc_percent)).mkdir()
        async with rig_with(state_dir, visit(soc_percent)) as rig:
            answers = []
            for body in ({}, {"target_soc_percent": 50}, {"energy_kwh": 10}):
                await rig.run(60)
                answers.append((await rig.driver("V").put("/driver", json=body)).json())
            seen.append(answers)
            proven = (await (await rig.driver_at_car("V")).get("/driver")).json()
            assert proven["charger"]["car"]["soc_percent"] == pytest.approx(soc_percent, abs=0.5)
    assert seen[0] == seen[1]
    assert seen[0][-1]["presence"] == "asked"


async def test_nothing_from_the_last_stay_works_in_the_next(tmp_path):
    async with rig_with(tmp_path, visit(60, 0.1), visit(60, after_s=600)) as rig:
        last = await rig.driver_at_car("V")
        old_id = (await last.put("/driver", json=CONSENT)).json()["charger"]["car"]["session_id"]
        assert await consent_of(rig) == (True, 50)
        await rig.run(660)
        new_id = (await last.get("/driver")).json()["charger"]["car"]["session_id"]

        for session_id in (old_id, new_id, None):
            for body in (CONSENT, {"charge_now": True}):
                assert (await last.put("/driver", json=body | {"session_id": session_id})).status_code == 409
        late = await last.post("/driver/presence", json={"session_id": old_id, "soc_percent": 60})
        assert late.status_code == 409
        assert await consent_of(rig) == (False, 30)


@pytest.mark.parametrize("way", ["guessing", "waiting", "reaching a small need"])
async def test_once_the_level_can_be_found_out_it_proves_nothing(tmp_path, way):
    async with rig_with(tmp_path, visit(60)) as rig:
        remote = rig.driver("V")
        if way == "guessing":
            assert [await guess(remote, 57), await guess(remote, 63)] == [403, 403]
        elif way == "waiting":
            await rig.run(901)
        else:
            await remote.put("/driver", json={"energy_kwh": 0.2})
            await rig.run(500)
        level = (await remote.get("/driver")).json()["charger"]["car"]["soc_percent"]
        await remote.put("/driver", json={"energy_kwh": 20})
        assert await guess(remote, level) == 409


async def test_guessing_at_every_car_closes_the_charger(tmp_path, monkeypatch):
    monkeypatch.setattr(Rate, "take", lambda self, key: None)
    async with rig_with(tmp_path, *(visit(60, 0.05, 600 * n) for n in range(4))) as rig:
        answers = []
        for _ in range(3):
            answers += [await guess(rig.driver("V"), 20), await guess(rig.driver("V"), 30)]
            await rig.run(610)
        assert [*answers, await guess(rig.driver("V"), 60)] == 5 * [403] + 2 * [409]


async def test_without_proof_consent_can_be_narrowed_but_not_widened(tmp_path):
    async with rig_with(tmp_path, visit(60, discharge_allowed=True)) as rig:
        driver, remote = await rig.driver_at_car("V"), rig.driver("V")
        await driver.put("/driver", json=CONSENT)
        assert (await remote.put("/driver", json={"min_soc_percent": 5})).status_code == 403
        await remote.put("/driver", json={})
        assert await consent_of(rig) == (True, 50)

        # The charger still reports consent, and an empty request must not bring that back.
        await remote.put("/driver", json={"discharge_allowed": False})
        await remote.put("/driver", json={})
        assert await consent_of(rig) == (False, 50)
