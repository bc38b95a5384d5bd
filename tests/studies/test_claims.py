"""The published claims that one seed can test in a second. tests/benchmarks/claims.py has them all."""

from functools import partial

import pytest

from controller.planning.strategies import load_strategy
from simulators.studies import jiang, jiang_inputs, li, ma, zhang
from simulators.studies.running import first_come, planned, rolled, saving_percent
from tests.benchmarks.claims import FAILING, faults


def test_li_saves_with_v2g_and_keeps_within_the_contract():
    station = li.station(li.fleet(200, 5, seed=0), 1000, 5)
    result = planned(station, load_strategy("li"))
    assert li.V2G.judge([saving_percent(first_come(station).cost, result.cost)]).holds
    assert abs(result.grid_kw).max() <= 1000


def test_ma_imports_less_than_uncoordinated_charging():
    park = ma.car_park(200, 15, 0, ma.BATTERY_KW)
    runs = first_come(park, is_limited=False), planned(park, load_strategy("ma"))
    assert ma.IMPORT.judge([saving_percent(*(each.kwh(each.grid_kw.clip(0)) for each in runs))]).holds


def test_zhang_serves_every_car_and_gains_on_first_in_first_out():
    day, forecast_kw = zhang.workplace(20, 15, seed=0)
    result = rolled(day, load_strategy("zhang"), partial(zhang.believed, forecast_kw=forecast_kw))
    ours, theirs = (zhang.A3 * each.kwh(each.cars_kw) - each.cost for each in (result, first_come(day)))
    assert zhang.BENEFIT.judge([100 * (ours / theirs - 1)]).holds
    assert result.final_kwh == pytest.approx([each.target_kwh for each in day.vehicles], abs=1e-3)


def test_jiangs_improved_wolves_are_cheaper_and_reach_the_plain_best_in_fewer_rounds():
    plain, improved = jiang.compare_searches(jiang_inputs.parking_lot(jiang_inputs.SCHEDULED, 0), 1)
    for claim, name in ((jiang.CHEAPER, "Cost, RMB"), (jiang.QUICKER, "Rounds to the plain best")):
        assert claim.judge([saving_percent(plain[name], improved[name])]).holds


def test_the_benchmark_finds_fault_with_any_verdict_that_has_changed():
    def found(name, holds):
        claim = {"name": name, "holds": holds, "measured": 1, "test": "at least 2"}
        return list(faults({"study": "jiang", "claims": [claim], "against_cost": []}))

    (failing,) = FAILING["jiang"]
    assert found(jiang.PV.name, True) == found(failing, False) == []
    assert "has stopped holding" in found(jiang.PV.name, False)[0]
    assert "now holds" in found(failing, True)[0]
