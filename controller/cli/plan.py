"""`wattyard plan`: solve one planning problem from a file."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.options import AsJson
from controller.cli.terminal import say
from controller.inputs.errors import InputError
from controller.inputs.files import read_text
from controller.inputs.schema import suggestion, validate
from controller.planning.plan import Plan, Status
from controller.planning.problem import Problem
from controller.site.strategy_settings import STRATEGIES

MAX_PROBLEM_BYTES = 20_000_000  # A larger file is refused before it is parsed.
_IDLE_KW = 0.005  # A smaller power is solver noise, and is shown as no flow.
_RUNS_SHOWN = 4  # Periods of charging or discharging that fit on one line.
_STATUS = {
    Status.OPTIMAL: "Optimal",
    Status.FEASIBLE: "Safe, but not proved optimal",
    Status.TIME_LIMIT: "Safe, and the best found before the time ran out",
}


def plan(
    file: Annotated[Path, typer.Argument(metavar="PROBLEM", help="A planning problem, as JSON.")],
    strategy: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(STRATEGIES)}.")] = "cost",
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="After this, the best safe plan so far is given.")
    ] = 30,
    as_json: AsJson = False,
) -> None:
    """Solve one planning problem."""
    if strategy not in STRATEGIES:
        hint = suggestion(strategy, STRATEGIES) or f"; there are {', '.join(STRATEGIES)}"
        raise InputError("--strategy", f"no strategy is {strategy!r}{hint}")
    if not 0 < time_limit < math.inf:
        raise InputError("--time-limit", f"should be a number of seconds above 0, not {time_limit:g}")
    problem = read_problem(file)

    from controller.planning.solver import solve

    answer = solve(problem, strategy, time_limit)
    if as_json:
        print(answer.model_dump_json())
        return
    for line in (*_summary(problem, answer), "", *_slots(problem, answer), "", *_stores(problem, answer)):
        say(line)


def read_problem(path: Path) -> Problem:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(path, f"{key!r:.60}: is given twice in one object")
        return table

    try:
        data = json.loads(read_text(path, MAX_PROBLEM_BYTES), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(path, f"line {error.lineno}, column {error.colno}: not JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(path, "is nested too deeply to be a problem") from None
    except ValueError:
        raise InputError(path, "holds a number with thousands of digits") from None
    if not isinstance(data, dict):
        raise InputError(path, "should be one JSON object, with start, slot_minutes and so on")
    return validate(Problem, data, path)


def _summary(problem: Problem, plan: Plan) -> list[str]:
    gap = "" if plan.gap is None else f", gap {plan.gap:.2%}"
    parts = [
        f"{name.replace('_', ' ')} {-value if name == 'sold' else value:z.2f}"
        for name, value in plan.costs
        if value
    ]
    lines = [
        f"{_STATUS[plan.status]} ({plan.strategy}{gap}, {plan.solve_time_s:.1f} s)",
        f"Cost {plan.cost:.2f}" + (f": {', '.join(parts)}" if parts else ""),
        f"Peak {plan.peak_kw:.1f} kW",
    ]
    if short := [kwh for car in problem.vehicles if (kwh := plan.shortfall_kwh[car.id]) >= 0.005]:
        lines.append(
            f"Short of their targets: {len(short)} of {len(problem.vehicles)} cars, by {sum(short):.2f} kWh"
        )
    if plan.overload_kw:
        lines.append(f"Other load exceeds the import limit by up to {plan.overload_kw:.1f} kW")
    if plan.ramp_excess_kw:
        lines.append(f"A ramp limit is exceeded by up to {plan.ramp_excess_kw:.1f} kW")
    return lines


def _slots(problem: Problem, plan: Plan) -> list[str]:
    rows = [["Slot", "Buy", "Sell", "Load kW", "Generation", "Curtailed", "Batteries", "Cars", "Grid"]]
    for slot in range(problem.slots):
        powers_kw = (
            problem.load_kw[slot],
            problem.generation_kw[slot],
            plan.curtailed_kw[slot],
            sum(plan.power_kw[each.id][slot] for each in problem.batteries),
            sum(plan.power_kw[each.id][slot] for each in problem.vehicles),
            plan.grid_kw[slot],
        )
        prices = (f"{each[slot]:.4f}" for each in (problem.buy_per_kwh, problem.sell_per_kwh))
        rows.append([f"{_start(problem, slot):%a %d %H:%M}", *prices, *(f"{kw:z.1f}" for kw in powers_kw)])
    return [
        f"Times are {problem.start:%Z}. Power is positive into cars and batteries, and from the grid.",
        *_table(rows),
    ]


def _stores(problem: Problem, plan: Plan) -> list[str]:
    hours = [problem.slot_minutes / 60] * problem.slots
    hours[0] -= problem.elapsed_s / 3600
    rows = [["Id", "Leaves", "Has kWh", "Target", "Takes", "Gives", "Short"]]
    runs = ["Slots in which energy flows"]
    for store in problem.stores:
        power_kw = plan.power_kw[store.id]
        flows_kwh = [kw * h for kw, h in zip(power_kw, hours, strict=True)]
        taken_kwh = sum(each for each in flows_kwh if each > 0)
        given_kwh = -sum(each for each in flows_kwh if each < 0)
        energies_kwh = store.energy_kwh, store.target_kwh, taken_kwh, given_kwh, plan.shortfall_kwh[store.id]
        stay = plan.stays.get(store.id)
        leaves = f"{stay[1].astimezone(problem.start.tzinfo):%a %d %H:%M}" if stay else ""
        rows.append([store.id, leaves, *(f"{each:z.1f}" for each in energies_kwh)])
        runs.append(_runs(problem, power_kw))
    lines = [f"{row}  {its}".rstrip() for row, its in zip(_table(rows), runs, strict=True)]
    return lines if problem.stores else []


def _runs(problem: Problem, power_kw: Sequence[float]) -> str:
    runs, slot = [], 0
    for way, run in groupby("in" if kw > _IDLE_KW else "out" if kw < -_IDLE_KW else "" for kw in power_kw):
        first, slot = slot, slot + len(list(run))
        if way:
            runs.append(f"{way} {_start(problem, first):%H:%M}-{_start(problem, slot):%H:%M}")
    more = [f"and {len(runs) - _RUNS_SHOWN} more"] if len(runs) > _RUNS_SHOWN else []
    return ", ".join(runs[:_RUNS_SHOWN] + more)


def _start(problem: Problem, slot: int) -> datetime:
    return problem.start + timedelta(minutes=slot * problem.slot_minutes)


def _table(rows: list[list[str]]) -> list[str]:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in rows]
