from datetime import UTC, datetime

import numpy as np
from pytest import approx

from controller.clock import as_datetime
from controller.planning.problem import Problem, Vehicle
from controller.planning.solver import solve
from controller.tariff.bill import make_bill
from controller.tariff.grid_energy import GridEnergy
from tests.sites import NOON, make_site

SITE = make_site(tariff={"demand_charge_per_kw": 10}, timezone="Europe/Amsterdam")
JULY = datetime(2026, 6, 30, 22, tzinfo=UTC).timestamp()


def bill_of(start, step_s, grid_kw, **options):
    energy = GridEnergy.from_power(start + step_s * np.arange(len(grid_kw) + 1.0), np.array(grid_kw))
    return make_bill(SITE, energy, np.full(len(grid_kw), 0.3), np.full(len(grid_kw), 0.1), **options)


def test_export_earns_money_but_does_not_lower_the_demand_of_its_quarter_hour():
    bill = bill_of(NOON, 300, [24, 12, -12, 6])
    assert [line.quantity for line in bill.lines] == approx([3.5, 1, 12])
    assert [bill.amount(kind) for kind in ("bought", "sold", "demand")] == approx([1.05, -0.1, 120])


def test_each_month_of_the_local_calendar_pays_for_its_own_peak():
    bill = bill_of(JULY - 1800, 900, [8, 20, 30, 4])
    assert (bill.amount("demand"), bill.peak_kw) == approx((500, 30))
    assert bill_of(JULY - 1800, 900, [8, 20, 30, 4], last_month_at=JULY - 1).amount("demand") == approx(300)


def test_no_time_costs_nothing():
    assert bill_of(NOON, 900, []).amount("bought", "sold", "demand") == 0


def test_the_cost_of_a_plan_is_the_bill_for_its_grid_power():
    edges, buy, sell = JULY + 900 * np.arange(-2.0, 3), (0.3, 0.1, 0.2, 0.4), (0.05,) * 4
    start, end = as_datetime(edges[0]), as_datetime(edges[-1])
    car = Vehicle(
        id="A", arrival=start, departure=end, energy_kwh=0, target_kwh=4, max_kwh=4, max_charge_kw=11
    )
    problem = Problem(
        start=start,
        slot_minutes=15,
        buy_per_kwh=buy,
        sell_per_kwh=sell,
        generation_kw=(30, 0, 0, 0),
        load_kw=(2, 5, 3, 8),
        import_limit_kw=40,
        export_limit_kw=40,
        demand_charge_per_kw=10,
        month_end=as_datetime(JULY),
        vehicles=(car,),
    )
    plan = solve(problem, "cost", 30)
    bill = make_bill(
        SITE, GridEnergy.from_power(edges, np.array(plan.grid_kw)), np.array(buy), np.array(sell)
    )
    assert all(line.amount for line in bill.lines)
    assert plan.cost == approx(bill.amount("bought", "sold", "demand"), abs=1e-3)
