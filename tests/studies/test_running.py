"""The machinery that every study shares."""

import numpy as np
import pytest
from pytest import approx

from controller.planning.strategies import load_strategy
from simulators.studies.findings import Agreement, Claim, Findings, Study, StudyTable
from simulators.studies.output import as_document
from simulators.studies.running import (
    StudyRun,
    car,
    first_come,
    match,
    only_parked,
    planned,
    rolled,
    scenario,
)


def park(**fields):
    wants = {"energy_kwh": 0, "target_kwh": 10, "max_kwh": 20, "max_charge_kw": 10}
    cars = [car("early", 0, 3, **wants), car("late", 1, 2, **wants)]
    return scenario(
        60, np.array([0.2, 0.1, 0.3]), vehicles=cars, import_limit_kw=10, export_limit_kw=0, **fields
    )


def test_a_controller_that_does_not_foresee_a_car_pays_for_it():
    cost = load_strategy("cost")
    assert planned(park(), cost).grid_kw == approx([10, 10, 0])
    assert rolled(park(), cost, only_parked).grid_kw == approx([0, 10, 10])
    assert rolled(park(), cost, lambda problem, slot: problem).cost == approx(3)


def test_the_baselines_serve_cars_in_order_of_arrival():
    assert first_come(park()).final_kwh == approx([10, 10])
    assert first_come(park(), by_price=True).final_kwh == approx([10, 0])
    assert first_come(park(), by_price=True, is_limited=False).grid_kw == approx([0, 20, 0])


def test_cost_must_deliver_what_the_method_did_and_not_only_what_was_asked():
    generous = StudyRun.of(park(), np.array([[2.0, 0, 10], [0, 10, 0]]))
    found = match("generous", 0, generous)
    assert (found.method_cost, found.planner_cost) == approx((4.4, 3.6), abs=1e-4)
    assert found.holds


@pytest.mark.parametrize(("cost", "missing_kwh"), [(10.1, 0), (9, 1)])
def test_cost_loses_by_being_dearer_or_by_delivering_less(cost, missing_kwh):
    assert not Agreement("", 0, 10, cost, 10, missing_kwh).holds


def test_a_gain_holds_from_three_quarters_of_it():
    claim = Claim.of_gain("Saving", 20)
    assert claim.test == "at least 15"
    assert (claim.judge([14, 16]).holds, claim.judge([14, 15.9]).holds) == (True, False)
    assert not Claim("Peak", 100, "%", most=100).judge([90, 101], by=max).holds


def test_a_baseline_fails_from_either_side():
    claim = Claim.of_baseline("Saving", 20)
    assert [claim.judge([each]).holds for each in (14, 16, 24, 26)] == [False, True, True, False]


@pytest.mark.parametrize(
    ("why_not", "seeds", "cause"),
    [("Checked.", 3, "Checked."), ("Checked.", 1, "not been looked into"), ("", 3, "not been looked into")],
)
def test_a_cause_is_given_only_for_the_seeds_on_which_it_was_checked(why_not, seeds, cause):
    findings = Findings([Claim.of_gain("Saving", 20, why_not=why_not).judge([1] * seeds)])
    (claim,) = as_document(Study("paper", (), 3, None), findings, seeds, is_small=False)["claims"]
    assert cause in claim["why_not"] and claim["runs"] == seeds


def test_a_table_averages_the_rows_that_share_a_key():
    rows = [{"Cars": 1, "Cost": 1}, {"Cars": 2, "Cost": 5}, {"Cars": 1, "Cost": 2}]
    assert StudyTable.of_means("", rows, "Cars").rows == [{"Cars": 1, "Cost": 1.5}, {"Cars": 2, "Cost": 5}]
