"""The public Python API, and the entrances that programs written against release 0.1.0 may import."""

import inspect
import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import controller
from controller.planning.plan import Status

ROOT = Path(__file__).parent.parent
STORE = (
    "*, id, energy_kwh, min_kwh=0, max_kwh, target_kwh=0, max_charge_kw, max_discharge_kw=0, "
    "charge_efficiency=1, discharge_efficiency=1, wear_per_kwh=0, circuit=None, wiring='L1-L2-L3', "
    "power_now_kw=None"
)
# As released. `...` stands for a default that is an object and not a plain value.
SIGNATURES = {
    "controller.cli.app:main": "arguments=None",
    "controller.inputs.errors:InputError": "source, *problems",
    "controller.site.loading:load_site": "path",
    "controller.site.model:Site": (
        "*, name, timezone, control=..., grid, tariff, forecast=..., drivers=..., generators=(), "
        "batteries=(), circuits=(), chargers, web=..."
    ),
    "controller.series.prices:read_prices": "path, **options",
    "controller.series.power:read_power": "path, *, kind, timezone, rated_kw=0, **options",
    "controller.series.sessions:read_sessions": "path, *, timezone, **options",
    "simulators.backtest:backtest": "site, scenario, *, step_s=None, planner=None, after_cycle=...",
    "controller.planning.solver:solve": "problem, strategy='cost', time_limit_s=30",
    "controller.planning.problem:Circuit": "*, id, parent=None, limit_a",
    "controller.planning.problem:Milestone": "*, by, energy_kwh, shortfall_per_kwh",
    "controller.planning.problem:Store": STORE,
    "controller.planning.problem:Battery": f"{STORE}, ramp_kw_per_minute=None, value_per_kwh=0",
    "controller.planning.problem:Vehicle": (
        f"{STORE}, arrival, departure, min_charge_kw=0, step_kw=0, uninterruptible=False, "
        "compensation_per_kwh=0, shortfall_per_kwh=None, milestones=()"
    ),
    "controller.planning.problem:Problem": (
        "*, start, slot_minutes, elapsed_s=0, buy_per_kwh, sell_per_kwh, buy_rise_per_kwh_per_kw=0, "
        "generation_kw, load_kw, import_limit_kw, export_limit_kw, grid_ramp_kw_per_minute=None, "
        "grid_now_kw=None, demand_charge_per_kw=0, peak_so_far_kw=0, quarter_imported_kwh=0, month_end=None, "
        "expected_peak_kw=0, next_expected_peak_kw=0, shortfall_per_kwh=None, phase_voltage_v=230, "
        "circuits=(), batteries=(), vehicles=(), settings=..."
    ),
    "controller.planning.plan:Costs": "*, bought=0, sold=0, wear=0, compensation=0, demand_charge=0",
    "controller.planning.plan:Plan": (
        "*, status, cost, gap=None, solve_time_s=0, strategy='cost', costs=..., start, slot_minutes, "
        "elapsed_s=0, grid_kw, curtailed_kw, power_kw, shortfall_kwh, peak_kw=0, next_peak_kw=0, "
        "overload_kw=0, ramp_excess_kw=0, stays=..."
    ),
    "controller.planning.plan:Plan.slot_at": "self, time",
    "controller.planning.plan:Plan.power_at": "self, store_id, time",
    # Added since the release.
    "controller.planning.problem:Offer": "*, energy_kwh, per_kwh",
}
ATTRIBUTES = {
    "controller.site.model:Site": "zone meters reserve_kw circuits_above generator_failsafe_kw",
    "controller.planning.plan:Costs": "total turnover",
    "controller.planning.problem:Problem": "slots stores",
    "controller.planning.problem": (
        "MAX_SLOTS MAX_VEHICLES MAX_BATTERIES MAX_MILESTONES MAX_CIRCUITS MAX_CIRCUIT_DEPTH MAX_STAY_SLOTS "
        "MAX_PLAN_VALUES Amount Rate Signed Efficiency Id Amounts Prices Limit Time"
    ),
}


@pytest.mark.parametrize("entrance", SIGNATURES)
def test_an_entrance_keeps_its_arguments_and_any_new_one_is_optional(entrance):
    released = inspect.signature(eval(f"lambda {SIGNATURES[entrance]}: None")).parameters
    now = inspect.signature(pkgutil.resolve_name(entrance)).parameters
    for position, (name, old) in enumerate(released.items()):
        assert now[name].kind == old.kind, name
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert list(now).index(name) == position, name
        if old.default is ...:
            assert now[name].default is not old.empty, name
        elif old.default is not old.empty:
            assert now[name].default == old.default, name
    added = (each for name, each in now.items() if name not in released)
    assert all(each.default is not each.empty or each.kind is each.VAR_KEYWORD for each in added)


def test_released_properties_constants_and_statuses_keep_their_names():
    for owner, names in ATTRIBUTES.items():
        assert [name for name in names.split() if not hasattr(pkgutil.resolve_name(owner), name)] == []
    assert (Status.OPTIMAL, Status.FEASIBLE, Status.TIME_LIMIT) == ("optimal", "feasible", "time_limit")


def test_the_four_public_names_are_the_entrances_themselves():
    entrances = {each.partition(":")[2]: each for each in SIGNATURES}
    assert controller.__all__ == ["Plan", "Problem", "load_site", "solve"]
    for name in controller.__all__:
        assert getattr(controller, name) is pkgutil.resolve_name(entrances[name])
        assert name in dir(controller)
    assert not hasattr(controller, "slove")


def test_importing_the_package_loads_no_other_library():
    code = "import sys; old = set(sys.modules); import controller; print(*set(sys.modules) - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert [each for each in loaded if each.split(".")[0] not in sys.stdlib_module_names] == ["controller"]


def test_the_package_is_marked_as_typed():
    package_data = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]
    assert "py.typed" in package_data["*"]
    assert (ROOT / "controller/py.typed").exists()


def code_block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)[1]


def test_the_example_in_the_manual_prints_what_the_manual_says(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(code_block("python-api.md", "python"), {})
    assert capsys.readouterr().out == code_block("python-api.md", "text")


def test_the_problem_in_the_manual_gets_the_plan_that_the_manual_describes():
    plan = controller.solve(controller.Problem.model_validate_json(code_block("problem-format.md", "json")))
    assert plan.power_kw["van"] == pytest.approx((0, 11, 1, 3))
