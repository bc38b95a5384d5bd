"""Cases small enough to work out by hand."""

from datetime import datetime

import pytest

from controller.inputs.errors import InputError
from controller.series.series import DAY_S
from simulators.backtest.figures import figures
from simulators.backtest.hindsight import hindsight
from simulators.plant.results import results
from simulators.scenarios.scenario import CarBattery
from tests.sites import HOUR, battery, car, chargers, make_site, pv, scenario, steps


def best(site, *visits, hours=4, **more):
    return figures(hindsight(site, scenario(*visits, seconds=hours * HOUR, **more)))


def test_it_levels_the_peak_below_any_charger_s_minimum():
    found = best(make_site(tariff={"demand_charge_per_kw": 10}), car("A", 4, 4), car("B", 2, 1, after_s=HOUR))
    assert (found.results.peak_kw, found.results.delivered_kwh) == pytest.approx((2, 6), abs=0.01)


def test_it_keeps_to_the_circuits():
    site = make_site(chargers("A", "B", circuit="row"), circuits=[{"id": "row", "limit_a": 10}])
    found = best(site, car("A", 20, 2), car("B", 20, 2)).results
    assert (found.delivered_kwh, found.limit_violations) == (pytest.approx(13.8, abs=0.02), 0)


def test_it_stores_what_cannot_be_exported_and_curtails_the_rest():
    store = battery(
        capacity_kwh=20, min_soc_percent=25, max_soc_percent=75, charge_efficiency=1, discharge_efficiency=1
    )
    site = make_site(generators=[pv()], batteries=[store], grid={"export_limit_kw": 0})
    sun = {"pv": steps((0, 30), (HOUR, 0))}
    found = best(site, car("A", 15, 2, after_s=2 * HOUR), generation_kw=sun, soc_percent=25)
    assert (found.results.imported_kwh, found.curtailed_kwh) == pytest.approx((5, 20), abs=0.05)
    assert (found.battery_cycles, found.renewable_percent) == pytest.approx((0.5, 66.7), rel=0.01)
    assert found.results.limit_violations == 0


def test_it_sells_what_a_consenting_driver_can_spare():
    dear = {"from": "12:00", "to": "13:00", "buy_per_kwh": 2, "sell_per_kwh": 1.9}
    site = make_site(chargers("V", max_kw=10, max_discharge_kw=10), tariff={"periods": [dear]})
    found = best(site, car("V", 4, 4, pack=CarBattery(40, 50, 1, tapers=False), discharge_allowed=True))
    assert (found.v2g_kwh, found.results.delivered_kwh) == pytest.approx((8, 4), abs=0.02)


def test_a_car_that_takes_up_a_sale_above_the_export_limit_is_not_full_early():
    periods = [{"from": "13:00", "to": "13:15", "buy_per_kwh": 2, "sell_per_kwh": 1.9}]
    site = make_site(
        chargers("A", max_kw=40, failsafe_kw=0),
        batteries=[battery(max_discharge_kw=6)],
        grid={"export_limit_kw": 5},
        tariff={"periods": periods},
    )
    found = best(site, car("A", 10.25, 0.5, after_s=0.75 * HOUR)).results
    assert (found.delivered_kwh, found.limit_violations) == (pytest.approx(10.25), 0)


def test_a_car_is_followed_from_one_month_into_the_next():
    start = datetime.fromisoformat("2026-06-30T20:00Z").timestamp()
    visits = car("B", 8, 1, start=start), car("A", 30, 8, start=start), car("C", 1, 1, 7 * HOUR, start)
    site = make_site(tariff={"demand_charge_per_kw": 10})
    found = results(hindsight(site, scenario(*visits, seconds=8 * HOUR, start=start)))
    # June's peak is at least 8 kW, and all that is left for July is 7 kWh in four hours.
    assert (found.delivered_kwh, found.demand_cost) == pytest.approx((39, 97.5), abs=0.2)


def test_too_long_a_problem_is_refused():
    with pytest.raises(InputError, match="choose fewer days"):
        hindsight(make_site(), scenario(car("A", 5, 24 * 200), seconds=200 * DAY_S))


def test_each_drivers_share_of_need_is_reported():
    short, served = car("A", 22.08, 1), car("B", 5, 2)
    boaster = car("C", 5, 2, requested_kwh=20)
    found = best(make_site(), short, served, boaster)
    everyone, honest = found.all_drivers, found.as_they_said
    assert (everyone.drivers, everyone.short, honest.drivers) == (3, 1, 2)
    assert (everyone.mean_percent, honest.mean_percent, honest.worst_percent) == pytest.approx(
        (83.3, 75, 50), abs=0.1
    )
    assert everyone.worst_missing_kwh == pytest.approx(11.04, abs=0.02)
