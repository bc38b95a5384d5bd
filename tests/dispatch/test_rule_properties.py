"""Dispatch holds the site's own rules on random sites, under any plan or none."""

from collections import Counter
from dataclasses import replace

import pytest

from simulators.scenarios.scenario import OtherLoad
from tests.dispatch.test_properties import SECONDS, WIRINGS, drive, random_scenario
from tests.sites import battery, chargers, make_site, meter, pv, steps

RULES = ("charge_from_grid", "discharge_to_grid", "discharge_to_cars")
REACTION_S = 10
NOISE_KW = 0.1


def site_with_rules(rng):
    circuits = []
    for n in range(rng.randrange(3)):
        parent = rng.choice([None, *(each["id"] for each in circuits)])
        metered = {"meter": meter(15030 + n)} if rng.random() < 0.4 else {}
        circuits.append({"id": f"c{n}", "limit_a": rng.uniform(10, 60), "parent": parent, **metered})
    names = [None, *(each["id"] for each in circuits)]

    def place():
        return {"circuit": rng.choice(names), "wiring": rng.choice(["L1", "L2", "L3", *["L1-L2-L3"] * 3])}

    groups = []
    for n in range(rng.randint(1, 8)):
        rating = {"max_a": rng.choice([16, 32]), "step_a": rng.choice([None, 1])}
        rating |= {"wiring": rng.choice(WIRINGS), "max_discharge_kw": rng.choice([0, 0, 7])}
        groups.append(chargers(f"E{n}", circuit=rng.choice(names), priority=rng.randrange(3), **rating))
    batteries = [
        battery(f"B{n}", **place(), **{rule: rng.random() < 0.6 for rule in RULES})
        for n in range(rng.randrange(3))
    ]
    generators = [pv(f"G{n}", **place()) for n in range(rng.randrange(3))]
    if batteries and generators and rng.random() < 0.5:
        shared = {key: batteries[0][key] for key in ("circuit", "wiring")}
        generators[0] |= {"battery": "B0", "ac_limit_kw": rng.uniform(5, 30), **shared}
    limit_kw = rng.uniform(15, 80)
    grid = {
        "import_limit_kw": limit_kw,
        "export_limit_kw": rng.choice([0, 5, 60]),
        "limit_a": rng.choice([None, 1.3 * limit_kw + 15]),
        "imbalance_a": rng.choice([None, 16, 20, 40]),
    }
    return make_site(*groups, grid=grid, circuits=circuits, batteries=batteries, generators=generators)


def with_uneven_load(rng, site, *, is_calm):
    """The uneven load alone stays within every imbalance limit."""
    scenario = random_scenario(rng, site, is_calm=is_calm)
    times = range(0, SECONDS, rng.randint(30, 90))
    uneven = OtherLoad(steps(*((at, rng.uniform(0, 2.8)) for at in times)), wiring=rng.choice(WIRINGS[:3]))
    return replace(scenario, loads=(*scenario.loads, uneven))


def broken_rules(plant):
    """Generation serves the other load first, and then the cars."""
    generation_kw = -sum(each.power_kw for each in plant.generators)
    cars_kw = [each.power_kw for each in plant.chargers.values()]
    deficit_kw = plant.load_kw + sum(cars_kw) - generation_kw

    def flow_kw(rule, sign):
        return sum(
            max(0, sign * each.power_kw) for each in plant.batteries if not getattr(each.battery, rule)
        )

    storing_kw = sum(max(0, each.power_kw) for each in plant.batteries)
    if flow_kw("discharge_to_grid", -1) > max(0, deficit_kw + storing_kw) + NOISE_KW:
        yield "discharge_to_grid"
    if (
        max(cars_kw) > 0
        and flow_kw("discharge_to_cars", -1) > max(0, plant.load_kw - generation_kw) + NOISE_KW
    ):
        yield "discharge_to_cars"
    # A battery with limits of its own may also store generation that cannot get past them.
    has_own_limits = plant.site.hybrids or any(
        each.circuit or each.wiring != "L1-L2-L3" for each in plant.site.inverters.values()
    )
    most_kw = generation_kw if has_own_limits else max(0, -deficit_kw)
    if flow_kw("charge_from_grid", 1) > most_kw + 0.02 * 100 * bool(generation_kw) + NOISE_KW:
        yield "charge_from_grid"


def check(seed):
    seconds = Counter()
    for plant in drive(seed, is_calm=False, site_of=site_with_rules, scenario_of=with_uneven_load):
        seconds = Counter({rule: seconds[rule] + 1 for rule in broken_rules(plant)})
        assert max(seconds.values(), default=0) <= REACTION_S, (plant.monotonic(), seconds)
    assert not plant.judge.violations


@pytest.mark.parametrize("seed", range(8))
def test_every_limit_and_rule_holds_whatever_the_plan_the_cars_and_the_load_do(seed):
    check(seed)
