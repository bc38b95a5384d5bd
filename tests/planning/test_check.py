"""The check catches every kind of impossible plan."""

import ast
import inspect
import math

import numpy as np
import pytest

from controller.planning import check, replay, solver
from controller.planning.strategy import StrategyResult
from tests.planning.scenarios import car, problem

ROW = {"circuits": [{"id": "main", "limit_a": 20}, {"id": "row", "parent": "main", "limit_a": 100}]}


def found(its_car, site, power_kw, curtailed_kw=None):
    played = replay.Replay(
        problem([0.1] * 3, car(**its_car), **site), np.array([power_kw], dtype=float), curtailed_kw
    )
    return "; ".join(check.violations(played))


@pytest.mark.parametrize(
    ("its_car", "site", "good_kw", "bad_kw", "cause"),
    [
        ({}, {}, [10, 0, 0], [10.01, 0, 0], "charges at 10.01 kW"),
        ({}, {}, [1, 0, 0], [math.nan, 0, 0], "not a number"),
        ({"leaves": 2.5}, {}, [0, 0, 5], [0, 0, 6], "charges at 12 kW"),
        ({"arrives": 1}, {}, [0, 1, 0], [1, 0, 0], "while it is away"),
        ({"energy_kwh": 9}, {}, [0, 0, 0], [-1, 0, 0], "discharges at 1 kW"),
        ({"max_kwh": 9, "charge_efficiency": 0.9}, {}, [10, 0, 0], [10, 1, 0], "above max_kwh"),
        ({"min_kwh": 5, "max_discharge_kw": 9}, {}, [8, -3, 0], [4, -1, 9], "below min_kwh"),
        ({"min_charge_kw": 4}, {}, [4, 1, 0], [3, 0, 0], "cannot give 3 kW"),
        ({"min_charge_kw": 4, "step_kw": 2.5}, {}, [6.5, 0, 0], [7.5, 0, 0], "cannot give 7.5 kW"),
        ({"uninterruptible": True}, {}, [0, 1, 1], [1, 0, 1], "is interrupted"),
        ({"uninterruptible": True, "power_now_kw": 5}, {}, [1, 1, 0], [0, 1, 1], "is interrupted"),
        ({}, {"import_limit_kw": [9, 5, 9]}, [9, 5, 9], [5, 6, 5], "import is 1 over its limit in slot 1"),
        ({}, {"import_limit_kw": 5, "load_kw": [9, 0, 0]}, [0, 5, 5], [1, 0, 0], "import is 1 over"),
        ({"leaves": 0.5}, {"import_limit_kw": 6}, [3, 0, 0], [4, 0, 0], "momentary import is 2 over"),
        (
            {"energy_kwh": 9, "max_discharge_kw": 9},
            {"export_limit_kw": 2},
            [-2, 0, 0],
            [-3, 0, 0],
            "export is 1",
        ),
        ({"circuit": "row", "wiring": "L2"}, ROW, [4.6, 0, 0], [4.7, 0, 0], "circuit main"),
        ({"circuit": "row", "wiring": "L3-L1"}, ROW, [7.96, 0, 0], [7.98, 0, 0], "circuit main"),
    ],
)
def test_the_check_names_each_kind_of_violation(its_car, site, good_kw, bad_kw, cause):
    assert found(its_car, site, good_kw) == ""
    assert cause in found(its_car, site, bad_kw)


def test_only_what_is_generated_can_be_curtailed():
    assert "curtailment is 1 over" in found(
        {}, {"generation_kw": [2, 2, 2]}, [0, 0, 0], np.array([0, 3.0, 0])
    )


def test_solve_gives_no_plan_that_fails(monkeypatch):
    monkeypatch.setattr(solver, "load_strategy", lambda name: lambda *_: StrategyResult(np.array([[11.0]])))
    with pytest.raises(check.UnsafePlanError, match="car: charges at 11 kW"):
        solver.solve(problem([0.1], car()))


def test_the_check_shares_no_code_with_the_model():
    statements = [
        node for module in (check, replay) for node in ast.walk(ast.parse(inspect.getsource(module)))
    ]
    imported = {node.module for node in statements if isinstance(node, ast.ImportFrom)}
    ours = {name.removeprefix("controller.planning.") for name in imported if name.startswith("controller")}
    assert ours == {"problem", "plan", "replay", "demand_charges"}
