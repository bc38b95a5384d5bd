import pytest

from simulators.plant.plant import Plant
from simulators.scenarios.scenario import CarBattery
from tests.sites import HOUR, car, chargers, make_site, pv, scenario
from tests.web.rig import ANY_PORT, rig_on

TARIFF = {
    "buy_per_kwh": 0.4,
    "driver_per_kwh": 0.5,
    "v2g_reward_per_kwh": 0.05,
    "periods": [{"from": "15:00", "to": "20:00", "buy_per_kwh": 0.1}],
}


@pytest.fixture
def plant():
    """Power is cheap from 15:00. A is known by energy, V by its state of charge, and B is free."""
    site = make_site(
        chargers("A", "B", circuit="row"),
        chargers("V", max_kw=11, max_discharge_kw=11),
        circuits=[{"id": "row", "limit_a": 32}],
        generators=[pv("mill", kind="wind")],
        tariff=TARIFF,
        control={"horizon_hours": 10, "slot_minutes": 30},
        web=ANY_PORT,
    )
    known = {"pack": CarBattery(60, 60), "target_soc_percent": 80, "requested_kwh": None}
    return Plant(site, scenario(car("A", 20, 8), car("V", 30, 8, **known), seconds=12 * HOUR))


@pytest.fixture
async def rig(plant, tmp_path):
    async with rig_on(plant, tmp_path) as rig:
        yield rig
