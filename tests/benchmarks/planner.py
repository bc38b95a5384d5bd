"""The planner's speed and memory: `python -m tests.benchmarks.planner [PART ...]`.

Every figure is CPU time from Problem to Plan, in a fresh process that has already solved one tiny problem.
"""

import argparse
import os
import resource
import signal
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from controller.planning.solver import solve
from controller.planning.strategies.cost.strategy import STRATEGY
from tests.planning.scenarios import PRICE_KINDS, car_park, garage, month, outside_band, rolling

TEXTBOOK_SIZES = ((200, 120, 15), (500, 288, 5))
GROWTH_CARS = (50, 200, 500, 2000)
ROLLING = {
    "Mixed": {},
    "All with V2G and steps": {"two_way": 1, "learned": 0},
    "All with milestones": {"learned": 1},
    "Too little power": {"learned": 0, "import_limit_kw": 100},
    "Selling above the buy price": {"sell_per_kwh": [0.15] * 96},
}
CUT_OFF_S = 120
"""Of CPU time, building the model included."""


def apart(function, *arguments, **options):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()


def ours(make, *arguments, **options):
    solve(car_park(2, 8, 15, 0))
    problem = make(*arguments, **options)
    started = time.process_time()
    plan = solve(problem, time_limit_s=300)
    seconds = time.process_time() - started
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return seconds, megabytes, plan.model_copy(update={"power_kw": {}})


def theirs(*arguments):
    """Its CPU time and its cost, which is None if it was cut off."""
    context = get_context("spawn")
    answers = context.SimpleQueue()
    process = context.Process(target=solve_textbook, args=(answers, *arguments))
    process.start()
    process.join()
    if process.exitcode == -signal.SIGPROF:
        return CUT_OFF_S, None
    assert process.exitcode == 0, f"the textbook model ended with {process.exitcode}"
    return answers.get()


def solve_textbook(answers, *arguments):
    from tests.benchmarks.textbook import run, textbook_model

    run(textbook_model(car_park(2, 8, 15, 0)))
    problem = car_park(*arguments)
    started = time.process_time()
    # HiGHS's own limit is in wall time, which a busy machine would use up. This ends the process.
    signal.setitimer(signal.ITIMER_PROF, CUT_OFF_S)
    answer = run(textbook_model(problem), time_limit_s=None)
    signal.setitimer(signal.ITIMER_PROF, 0)
    assert answer.is_optimal
    answers.put((time.process_time() - started, answer.cost))


def verdict(plan):
    return plan.status + ("" if plan.gap is None else f", gap {plan.gap:.2%}")


def textbook(seeds):
    print("| Cars × slots | Seed | Textbook | Its cost | Wattyard | Its cost | Times faster |")
    for size in TEXTBOOK_SIZES:
        for seed in range(seeds):
            seconds, _, plan = apart(ours, car_park, *size, seed)
            their_seconds, cost = theirs(*size, seed)
            their_cost, cut_off = ("", ", cut off") if cost is None else (f"{cost:.2f}", "")
            print(
                f"| {size[0]} × {size[1]} | {seed} | {their_seconds:.1f} s{cut_off} | {their_cost} "
                f"| {seconds:.2f} s | {plan.cost:.2f}, {verdict(plan)} | {their_seconds / seconds:.0f} |",
                flush=True,
            )


def growth(_):
    print("| Cars, over 288 slots | Plain | With circuits and negative prices |")
    for cars in GROWTH_CARS:
        runs = [
            apart(ours, car_park, cars, 288, 5, 0, negative=hard, circuits=hard) for hard in (False, True)
        ]
        cells = (f"{seconds:.2f} s, {megabytes:.0f} MB, {verdict(plan)}" for seconds, megabytes, plan in runs)
        print(f"| {cars} | {' | '.join(cells)} |", flush=True)


def rolling_plans(_):
    print("| 500 cars as the controller sends them | Time, memory, status |")
    for name, options in ROLLING.items():
        seconds, megabytes, plan = apart(ours, rolling, 500, 0, **options)
        print(f"| {name} | {seconds:.2f} s, {megabytes:.0f} MB, {verdict(plan)} |", flush=True)


def garage_day(_):
    solve(garage(0))
    milliseconds, problems = [], [garage(seed) for seed in range(100)]
    for problem in problems:
        started = time.process_time()
        solve(problem)
        milliseconds.append(1000 * (time.process_time() - started))
    cars = statistics.mean(len(each.vehicles) for each in problems)
    print(
        f"A garage, {cars:.0f} cars on average: mean {statistics.mean(milliseconds):.0f} ms, "
        f"median {statistics.median(milliseconds):.0f} ms, slowest {max(milliseconds):.0f} ms"
    )
    seconds, megabytes, plan = apart(ours, month)
    print(f"Its whole month at once: {seconds:.1f} s, {megabytes:.0f} MB, {verdict(plan)}")


def bands(_):
    """Small problems that start outside their bands, on seeds that the tests do not use."""
    solve(outside_band(0))
    print("| Prices | Optimal | Median | Slowest |")
    for number, kind in enumerate(PRICE_KINDS):
        seconds, optimal = [], 0
        for seed in range(1000 + number, 1600, len(PRICE_KINDS)):
            started = time.process_time()
            optimal += solve(outside_band(seed)).status == "optimal"
            seconds.append(time.process_time() - started)
        median_ms = 1000 * statistics.median(seconds)
        print(f"| {kind} | {optimal} of {len(seconds)} | {median_ms:.0f} ms | {max(seconds):.1f} s |")


def both_routes(cars, slots, slot_minutes):
    problem, seconds = car_park(cars, slots, slot_minutes, 0), []
    for route in (STRATEGY.compiler.route, STRATEGY.compiler.public_route):
        STRATEGY.compiler.route, started = route, time.process_time()
        solve(problem, time_limit_s=CUT_OFF_S)
        seconds.append(time.process_time() - started)
    return seconds


def routes(_):
    """How much slower a plan is when Pyomo's templates cannot be used."""
    for size in TEXTBOOK_SIZES:
        template_s, public_s = apart(both_routes, *size)
        print(f"{size[0]} cars: {template_s:.2f} s; {public_s / template_s:.0f} times that without templates")


PARTS = {
    "growth": growth,
    "rolling": rolling_plans,
    "garage": garage_day,
    "bands": bands,
    "routes": routes,
    "textbook": textbook,
}

if __name__ == "__main__":
    # As in the controller's own planning process. Idle threads would spin, and count as CPU time.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is {', '.join(unknown)}")
    for name in options.parts or PARTS:
        PARTS[name](options.seeds)
        print()
