"""Each scenario, at full size, against the figures that its paper prints."""

import numpy as np
from pytest import approx

from controller.planning.problem_arrays import ProblemArrays
from controller.planning.strategies.jiang.modes import Mode
from controller.planning.strategies.jiang.on_off import OnOff
from simulators.studies import jiang, jiang_inputs, li, ma, yao, zhang


def test_yao_has_four_types_of_car_and_never_more_than_its_poles():
    cars, capacities_kwh = zip(*yao.fleet(500, 200, 15, seed=0), strict=True)
    station = yao.station(list(cars), 200, 15, is_equipped=True)
    assert (station.slots, station.import_limit_kw, station.batteries[0].max_charge_kw) == (120, 400, 500)
    assert sorted({each.max_charge_kw for each in cars}) == approx([1.6, 3.4, 3.6, 9.6])
    assert np.bincount(ProblemArrays(station).slot).max() == 200 + 1
    assert np.mean([each.target_kwh for each in cars] / np.array(capacities_kwh)) == approx(0.925, abs=0.005)


def test_li_has_its_states_of_charge_in_order():
    cars = li.fleet(500, 5, seed=0)
    assert all(each.min_kwh <= each.energy_kwh <= each.target_kwh <= each.max_kwh <= 44 for each in cars)
    assert np.mean([each.energy_kwh / 44 for each in cars]) == approx(0.36, abs=0.03)
    assert li.station(cars, 2500, 5).slots == 288
    assert approx(1.18, abs=0.005) == li.COMPENSATION_PER_KWH


def test_ma_has_the_energies_that_its_table_implies():
    park = ma.car_park(200, 15, 0, ma.BATTERY_KW)
    renewable_kwh, asked_kwh = sum(park.generation_kw) / 4, 200 * 0.4 * ma.CAPACITY_KWH / 0.95
    assert (asked_kwh - renewable_kwh, asked_kwh - 0.223 * renewable_kwh) == approx((1398, 5536), rel=0.01)


def test_zhang_expects_twenty_cars_and_is_wrong_about_the_sun_by_a_fifth_at_most():
    day, forecast_kw = zhang.workplace(20, 15, seed=0)
    assert approx(6.59, abs=0.01) == zhang.EXPECTED_KWH
    for cars, count in ((day.vehicles, 20), (zhang.upcoming(0, 15), 20), (zhang.upcoming(30, 15), 10)):
        assert sum(each.target_kwh for each in cars) == approx(count * zhang.EXPECTED_KWH, rel=1e-3)
    assert (abs(forecast_kw - day.generation_kw) <= 0.2 * np.array(day.generation_kw)).all()


def test_jiang_has_two_fast_cars_and_cannot_do_with_the_printed_limit():
    lot = jiang_inputs.parking_lot(jiang_inputs.SCHEDULED, 0)
    assert sum(each.target_kwh for each in lot.vehicles) == 1212.5
    assert (np.flatnonzero(OnOff(ProblemArrays(lot)).mode != Mode.SLOW) + 1).tolist() == [12, 33]
    assert jiang.least_limit_kw(lot) == approx(90.1, abs=0.05)
