"""`wattyard plan`, and how a problem file is refused."""

import json
import math
import subprocess
import sys

import pytest

from controller.planning.problem import Problem
from tests.planning.scenarios import at, battery, car, problem, tangled_problem

GOOD = problem([0.3, 0.1, 0.2, 0.4], car(target_kwh=15), batteries=[battery(max_charge_kw=0)]).model_dump(
    mode="json"
)


@pytest.fixture
def plan(wattyard, tmp_path):
    def run(content, *flags):
        path = tmp_path / "problem.json"
        path.write_text(content if isinstance(content, str) else json.dumps(content, default=str))
        return wattyard("plan", path, *flags)

    return run


def test_json_holds_the_agreed_fields(plan):
    code, out, _ = plan(GOOD, "--json")
    agreed = {
        "status": "optimal",
        "cost": 2,
        "grid_kw": [0, 10, 5, 0],
        "curtailed_kw": [0] * 4,
        "power_kw": {"battery": [0] * 4, "car": [0, 10, 5, 0]},
        "shortfall_kwh": {"battery": 0, "car": 0},
    }
    assert (code, {name: json.loads(out)[name] for name in agreed}) == (0, agreed)


def test_the_schedule_is_readable_and_an_id_stays_text(plan):
    _, out, _ = plan(GOOD | {"vehicles": [car("[bold]\x1b[2J", target_kwh=15), car("late", 3.5, 4)]})
    assert "Optimal" in out
    assert "Short of their targets: 1 of 2 cars, by 5.00 kWh" in out
    assert "in 07:00-09:00" in next(line for line in out.splitlines() if line.startswith(r"[bold]\x1b[2J"))


def test_the_strategy_and_time_limit_options_are_applied(plan):
    assert json.loads(plan(GOOD, "--json", "--strategy", "least-laxity")[1])["grid_kw"] == [10, 5, 0, 0]
    assert json.loads(plan(GOOD, "--json", "--time-limit", "1e-9")[1])["status"] == "time_limit"
    assert plan(GOOD, "--strategy", "costs")[::2] == (
        2,
        "--strategy: no strategy is 'costs'; did you mean \"cost\"?\n",
    )
    assert plan(GOOD, "--time-limit", "nan")[0] == 2


LONG = {name: [0] * 10_000 for name in ("buy_per_kwh", "sell_per_kwh", "load_kw", "generation_kw")}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"load_kw": [0] * 3}, "load_kw: has 3 values, but buy_per_kwh has 4"),
        ({"import_limit_kw": [1, 2]}, "import_limit_kw: has 2 values"),
        ({"import_limit_kw": [1, -2, 1, 1]}, "import_limit_kw[1]: should be greater than or equal to 0"),
        ({"export_limit_kw": math.nan}, "export_limit_kw: should be"),
        ({"buy_per_kwh": [0, math.nan, 0, 0]}, "buy_per_kwh[1]: should be a finite number"),
        ({"buy_per_kwh": [0] * 10_001}, "at most 10000"),
        ({"slot_minutes": 1}, "slot_minutes: should be greater than or equal to 5"),
        ({"start": "2026-06-09T06:00"}, "start: should have timezone info"),
        ({"start": 20260609}, "start: should be a time with an offset"),
        ({"elapsed_s": 3600}, "elapsed_s: 3600 is not within the first slot"),
        ({"load_kW": []}, 'load_kW: unknown key; did you mean "load_kw"?'),
        (
            {"vehicles": [car(arrives=2, leaves=1)]},
            f"vehicles[0]: departure ({at(1).isoformat()}) is not after",
        ),
        ({"vehicles": [car(min_kwh=50)]}, "vehicles[0]: min_kwh (50) is above max_kwh (40)"),
        ({"vehicles": [car(min_charge_kw=11)]}, "min_charge_kw (11) is above max_charge_kw (10)"),
        ({"vehicles": [car(charge_efficiency=95)]}, "vehicles[0].charge_efficiency: should be less than"),
        ({"vehicles": [car("battery")]}, "the id 'battery' is used 2 times"),
        ({"vehicles": [car(circuit="row")]}, "vehicles[0].circuit: no circuit is 'row'"),
        ({"vehicles": [car(wiring="L4")]}, "vehicles[0].wiring: 'L4' is no wiring"),
        ({"circuits": [{"id": "a", "parent": "a", "limit_a": 1}]}, "circuits[0].parent: a loop, a > a"),
        (LONG | {"vehicles": [car(str(n), leaves=10_000) for n in range(101)]}, "the limit is 1,000,000"),
        (LONG | {"vehicles": [car(str(n)) for n in range(2000)]}, "the limit is 20,000,000"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_malformed_problem_is_refused_by_place_and_cause(plan, change, message):
    code, out, error = plan(GOOD | change)
    assert (code, out) == (2, "")
    assert "problem.json: " in error
    assert message in error


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{\n"start": }', "line 2, column 10: not JSON"),
        ("[]", "should be one JSON object"),
        ("[" * 100_000, "nested too deeply"),
        ("1" * 5_000, "thousands of digits"),
        ('{"start": 1, "start": 2}', "'start': is given twice"),
        (" " * 20_000_001, "larger than the limit of 20 MB"),
    ],
    ids=range(6),
)
def test_a_file_that_is_no_problem_is_refused(plan, text, message):
    code, _, error = plan(text)
    assert code == 2
    assert message in error


@pytest.mark.parametrize("seed", range(5))
def test_a_problem_survives_json(seed):
    original = tangled_problem(seed)
    assert Problem.model_validate_json(original.model_dump_json()) == original


def test_problems_and_plans_need_no_solver():
    script = (
        "import sys, controller.cli.plan; sys.exit(bool({'pyomo', 'highspy', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
