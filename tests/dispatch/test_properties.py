"""Dispatch holds every limit on random sites, under any plan or none."""

import random

from hypothesis import example, given, settings
from hypothesis import strategies as st

from controller.dispatch.decide import dispatch
from controller.dispatch.network import Network
from controller.dispatch.situation import DispatchMemory
from controller.dispatch.snapshot import Car, Snapshot, Targets
from simulators.plant.plant import Plant
from simulators.scenarios.scenario import CarBattery, OtherLoad
from tests.sites import NOON, battery, car, chargers, make_site, pv, scenario, steps

WIRINGS = ["L1", "L2", "L3", "L1-L2", "L2-L3", "L3-L1", "L2-L1", "L1-L2-L3", "L2-L3-L1", "L3-L1-L2"]
SECONDS = 240


def random_site(rng):
    circuits = []
    for n in range(rng.randrange(4)):
        parent = rng.choice([None, *(each["id"] for each in circuits)])
        circuits.append({"id": f"c{n}", "limit_a": rng.uniform(8, 70), "parent": parent})
    groups = []
    for n in range(rng.randint(1, 10)):
        ac = {
            "max_a": rng.choice([6, 16, 32]),
            "step_a": rng.choice([None, 1, 8]),
            "wiring": rng.choice(WIRINGS),
        }
        dc = {"max_kw": 22, "max_discharge_kw": 11, "min_kw": rng.choice([0, 2])}
        circuit = rng.choice([None, *(each["id"] for each in circuits)])
        groups.append(
            chargers(f"E{n}", circuit=circuit, interruptible=rng.random() < 0.8, **rng.choice([ac, ac, dc]))
        )
    limit_kw = rng.uniform(10, 80)
    grid = {
        "import_limit_kw": limit_kw,
        "export_limit_kw": rng.choice([0, 5, 30]),
        "limit_a": rng.choice([None, 1.3 * limit_kw]),
    }
    batteries = [battery(f"B{n}", ramp_kw_per_minute=rng.choice([None, 20])) for n in range(rng.randrange(3))]
    generators = [pv(f"G{n}") for n in range(rng.randrange(3))]
    return make_site(*groups, grid=grid, circuits=circuits, batteries=batteries, generators=generators)


def random_scenario(rng, site, *, is_calm):
    """When calm, nothing happens that dispatch did not ask for."""

    def changing(most):
        times = [0] if is_calm else range(0, SECONDS, rng.randint(20, 90))
        return steps(*((at, rng.uniform(0, most)) for at in times))

    visits = []
    for id_ in site.chargers:
        traits = {"start_delay_s": rng.choice([2, 4, 20]), "pack": CarBattery(60, 50)}
        if not is_calm:
            traits |= {"phases": rng.choice([1, 2, 3, 3]), "uptake": rng.choice([1, 1, 0.65, 1.05])}
        visits.append(
            car(id_, stay_h=9 if is_calm else rng.uniform(0.02, 0.2), after_s=rng.randrange(60), **traits)
        )
    load = OtherLoad(changing(0.8 * site.grid.import_limit_kw))
    generation_kw = {} if is_calm else {each.id: changing(50) for each in site.generators}
    return scenario(
        *visits, loads=(load,), generation_kw=generation_kw, soc_percent=rng.choice([10.1, 50, 94.9])
    )


def random_plan(rng, site, visits):
    if rng.random() < 0.2:
        return None
    return Targets(
        {
            each.session_id: rng.choice([0, rng.uniform(-30, 30), 1e4])
            for each in visits
            if rng.random() < 0.9
        },
        {each.id: rng.uniform(-40, 40) for each in site.batteries},
        rng.choice([0, rng.uniform(-100, 200)]),
        frozenset(each.session_id for each in visits if rng.random() < 0.2),
        rng.choice([None, None, rng.uniform(-50, 200)]),
        rng.choice([None, rng.uniform(0, 100)]),
    )


def drive(seed, *, is_calm, site_of=random_site, scenario_of=random_scenario):
    rng = random.Random(seed)
    site = site_of(rng)
    plant = Plant(site, scenario_of(rng, site, is_calm=is_calm))
    visits, network, memory, targets = plant.scenario.visits, Network(site), DispatchMemory(), None
    consent = {each.charger_id: rng.choice([None, 0.0, 9.0]) for each in visits}
    for second in range(SECONDS):
        if rng.random() < 0.04:
            targets = random_plan(rng, site, visits)
        cars = {
            id_: Car(unit.visit.session_id, unit.visit.arrival, unit.visit.departure, 9, consent[id_])
            for id_, unit in plant.chargers.items()
            if unit.visit
        }
        snapshot = Snapshot(plant.now(), second, plant.readings(), cars, *plant.grid_limits_kw())
        decision = dispatch(network, snapshot, targets, memory)
        assert second % 20 or dispatch(network, snapshot, targets, memory) == decision
        memory, setpoints = decision.memory, decision.setpoints
        for id_, power_kw in setpoints.chargers_kw.items():
            assert abs(site.chargers[id_].round_down(power_kw) - power_kw) < 1e-6
            assert power_kw >= 0 or consent[id_]
        for id_, power_kw in {
            **setpoints.chargers_kw,
            **setpoints.batteries_kw,
            **setpoints.generators_kw,
        }.items():
            plant.command(id_, power_kw)
        plant.advance_to(NOON + second + 1)
        yield plant


@settings(max_examples=40)
@given(st.integers(0, 10**6))
@example(102761)  # other load rises just as a car stops, so that a prompt meter seems late
def test_no_limit_is_violated_whatever_the_plan_the_cars_and_the_load_do(seed):
    *_, plant = drive(seed, is_calm=False)
    assert not plant.judge.violations


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_dispatch_never_overloads_a_circuit_by_its_own_doing_even_for_a_moment(seed):
    for plant in drive(seed, is_calm=True):
        assert not [limit for limit in plant.above if limit.startswith("c")]
    assert plant.judge.longest_s <= 4
