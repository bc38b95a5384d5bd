import pytest
from pytest import approx

from simulators.backtest.setting import on_arrival
from simulators.plant.judge import REACTION_TIME_S
from simulators.plant.plant import Plant
from simulators.plant.results import results
from simulators.scenarios.invented import invent
from simulators.scenarios.scenario import CarBattery
from tests.sites import HOUR, NOON, battery, car, chargers, make_site, pv, scenario, steps


def after(plant, seconds):
    plant.advance_to(plant.now() + seconds)
    return plant


@pytest.mark.parametrize(
    ("seconds", "violations"), [(REACTION_TIME_S, 0), (REACTION_TIME_S + 1, 1), (500, 1)]
)
def test_a_violation_is_a_limit_exceeded_for_longer_than_the_reaction_time(seconds, violations):
    script = scenario(load=[(0, 0), (10, 41), (10 + seconds, 0)])
    assert results(after(Plant(make_site(), script), 600)).limit_violations == violations


def test_every_kind_of_limit_can_be_violated():
    site = make_site(
        chargers("A", "B", circuit="row", wiring="L2"),
        grid={"import_limit_kw": 5, "limit_a": 100},
        circuits=[{"id": "row", "limit_a": 20}],
        generators=[pv(rated_kw=90)],
    )
    script = scenario(car("A"), car("B"), generation_kw={"pv": steps((100, 90))})
    violations = on_arrival(site, script, script.end).judge.violations
    assert [each.limit for each in violations] == ["import", "row, L2", "export", "grid, L1", "grid, L3"]
    assert violations[1].worst == approx(12)


def test_energy_balances_over_a_day():
    site = make_site(batteries=[battery()], generators=[pv()])
    plant = Plant(site, invent(site, NOON, NOON + 24 * HOUR, seed=3))
    plant.release_all()
    for power_kw in (15, -20, 20, -5):
        plant.command("battery", power_kw)
        after(plant, 6 * HOUR)
    first, *_, last = plant.marks()
    taken_kwh = last.load_kwh + last.battery_in_kwh + sum(last.chargers_kwh) - sum(first.chargers_kwh)
    assert last.imported_kwh + last.generated_kwh + last.battery_out_kwh == approx(
        taken_kwh + last.exported_kwh
    )
    stored_kwh = 0.95 * last.battery_in_kwh - last.battery_out_kwh / 0.95
    assert last.soc_percent[0] == approx(50 + stored_kwh)
    assert min(last.generated_kwh, last.battery_out_kwh, last.exported_kwh) > 10


def test_the_scenario_is_the_same_for_one_seed_and_differs_for_another():
    site = make_site(generators=[pv()])
    first, again, other = (invent(site, NOON, NOON + 48 * HOUR, seed) for seed in (1, 1, 2))
    assert first == again
    assert first.visits != other.visits


def test_a_car_responds_late_tapers_and_stops():
    plant = Plant(make_site(), scenario(car("A", 12, start_delay_s=20, pack=CarBattery(50, 70))))
    plant.command("A", 11.04)
    assert after(plant, 19).grid_kw == 0
    assert after(plant, 2).grid_kw == approx(11.04)
    assert 2 < after(plant, HOUR).grid_kw < 8
    assert after(plant, 0.99 * HOUR).readings().chargers["A"].state.name == "FULL"
    assert plant.outcomes()[0].delivered_kwh == approx(12)


def test_the_bms_derates_near_full():
    plant = Plant(make_site(batteries=[battery()]), scenario(soc_percent=95))
    plant.command("battery", 20)
    assert after(plant, 1).grid_kw == approx(10)
    assert after(plant, 9 * HOUR).batteries[0].soc_percent == approx(100, abs=0.001)


def test_a_setpoint_expires_unless_it_is_written_again():
    plant = Plant(make_site(batteries=[battery()]), scenario())
    plant.arm("battery", 0, 45)
    plant.command("battery", -20)
    after(plant, 40).command("battery", -20)
    assert after(plant, 44).grid_kw == approx(-20)
    assert after(plant, 2).grid_kw == 0


def test_the_bill_equals_one_worked_out_by_hand():
    periods = [{"from": "12:30", "to": "13:00", "buy_per_kwh": 0.5}]
    tariff = {"sell_per_kwh": 0.1, "demand_charge_per_kw": 2, "periods": periods}
    script = scenario(load=[(0, 8), (450, 24), (1800, 4), (3600, -10)])
    figures = results(after(Plant(make_site(tariff=tariff), script), 2 * HOUR))
    assert (figures.imported_kwh, figures.exported_kwh) == approx((12, 10))
    assert figures.energy_cost == approx(10 * 0.2 + 2 * 0.5 - 10 * 0.1)
    assert (figures.peak_kw, figures.demand_cost) == approx((24, 48))
