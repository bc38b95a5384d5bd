"""Bills that were worked out apart from this code, to the cent, and the edges of each kind of charge."""

from datetime import date

import pytest

from controller.inputs.errors import InputError
from controller.inputs.schema import validate
from controller.site.tariff import Tariff
from tests.sites import make_site
from tests.tariff.rig import billed, by_month, example, load

JULY = "2018-07-01", "2018-08-01"
JUNE = "2026-06-01", "2026-07-01"


def cents(amount):
    return pytest.approx(amount, abs=0.005)


def test_pge_b19_adds_up_the_charges_of_its_season():
    site = example("PG&E B-19", "America/Los_Angeles")
    peaks = {"2018-07-03 02:00": 300, "2018-07-04 20:45": 200, "2018-07-05 21:00": 250}
    bill = billed(site, load(site, *JULY, 50, peaks))
    assert [line.amount for line in bill.lines if line.kind == "demand"] == cents([11_211, 9_232, 2_630])
    assert billed(site, load(site, "2018-01-01", "2018-02-01", 100)).amount("demand") == cents(3_737 + 231)


def test_sce_tou_8():
    site = example("SCE TOU-8 D", "America/Los_Angeles")
    bill = billed(site, load(site, *JULY, 100, {"2018-07-02 10:00": 300, "2018-07-02 17:00": 200}))
    assert [bill.amount(kind) for kind in ("bought", "demand", "fixed")] == cents([8_999.91, 13_516, 447.44])
    assert bill.amount() == cents(22_963.35)


@pytest.mark.parametrize(("booked_kw", "amount"), [(150, 363.08), (200, 382.24)])
def test_pge_bev_pays_for_its_blocks_and_the_excess(booked_kw, amount):
    site = example("PG&E BEV", booked_kw=booked_kw)
    assert billed(site, load(site, *JUNE, 20, {"2026-06-09 12:00": 170})).amount("demand") == cents(amount)


@pytest.mark.parametrize(
    ("pair", "year_kwh", "amount"),
    [
        ("under", 200_000, 17_029),
        ("from", 300_000, 21_542),
        ("from", 250_000, 20_432),
        ("under", 250_000, 20_429),
    ],
)
def test_germany_pays_once_for_the_peak_of_the_year(pair, year_kwh, amount):
    site = example(f"Germany, {pair} 2,500 hours", "Europe/Berlin")
    energy = load(site, "2025-01-01", "2026-01-01", (year_kwh - 25) / 8759.75, {"2025-05-06 09:00": 100})
    bill = billed(site, energy)
    assert bill.amount() == cents(amount)
    assert [month for month, added in by_month(bill, "demand").items() if added] == ["2025-01", "2025-05"]


@pytest.mark.parametrize(("highest_kw", "amount"), [(60, 2_080), (56, 1_408), (57, 2_080)])
def test_elvia_takes_the_step_of_the_three_highest_days_and_a_threshold_takes_the_higher(highest_kw, amount):
    site = example("Norway, Elvia", "Europe/Oslo")
    peaks = {"2026-06-02 08:00": highest_kw, "2026-06-02 15:00": 55, "2026-06-03 08:00": 48}
    peaks |= {"2026-06-10 23:00": 45, "2026-06-11 08:00": 30}
    assert billed(site, load(site, *JUNE, 1, peaks, minutes=60)).amount("demand") == cents(amount)


def test_great_britain_pays_the_worst_excess_for_every_day():
    site = example("Great Britain", "Europe/London")
    bill = billed(site, load(site, *JUNE, 50, {"2026-06-09 12:30": 288}, minutes=30))
    lines = [line for line in bill.lines if line.kind == "demand"]
    assert [(line.quantity, line.unit, line.amount) for line in lines] == [
        (cents(250), "kVA", cents(105)),
        (cents(50), "kVA", cents(21)),
    ]


@pytest.mark.parametrize(("minimum_kw", "amount"), [(2.5, 1_049.75), (0, 1_037.40)])
def test_flanders_bills_the_mean_of_twelve_months(minimum_kw, amount):
    site = example("Flanders", "Europe/Brussels", minimum_kw=minimum_kw)
    peaks = {f"{year}-{month:02}-10 08:00": 40 for year in (2025, 2026) for month in range(1, 7)}
    earlier, energy = (load(site, f"{year}-01-01", f"{year + 1}-01-01", 2, peaks) for year in (2025, 2026))
    assert list(by_month(billed(site, energy, earlier=earlier), "demand").values()) == pytest.approx(
        [amount / 12] * 12
    )


def test_a_ratchet_bills_a_share_of_an_earlier_peak_until_that_is_too_old():
    site = example("A ratchet")
    energy = load(site, "2018-07-01", "2019-08-01", 100, {"2018-07-02 10:00": 300})
    assert list(by_month(billed(site, energy), "demand").values()) == cents([7_608, *[6_086.40] * 11, 2_536])


def test_a_stated_peak_counts_in_its_own_period_and_for_its_own_charge():
    charges = [{"name": "a", "per_kw": 10, "ratchet": {"percent": 50}}, {"name": "b", "per_kw": 1}]
    stated = [{"day": date(2026, 6, 2), "kw": 30, "charge": "a"}]
    site = make_site(tariff={"demand_charges": charges, "peaks_so_far": stated})
    bill = billed(site, load(site, "2026-06-20", "2026-07-05", 10))
    assert by_month(bill, "demand") == cents({"2026-06": 310, "2026-07": 160})


def test_a_billing_month_begins_on_the_billing_day_and_shares_out_a_season():
    charges = [{"name": "summer", "per_kw": 31, "hours": [{"months": [6, 7, 8]}]}]
    site = make_site(tariff={"billing_day": 15, "demand_charge_per_kw": 1, "demand_charges": charges})
    energy = load(site, "2026-05-15", "2026-07-15", 10, {"2026-06-14 23:45": 20, "2026-06-15 00:00": 30})
    assert by_month(billed(site, energy), "demand") == cents(
        {"2026-05": 20 + 20 * 14, "2026-06": 30 + 30 * 31}
    )


def test_the_repeated_hour_of_autumn_is_two_windows():
    site = make_site(tariff={"demand_charges": [{"per_kw": 1, "window_minutes": 60}]}, timezone="Europe/Oslo")
    assert billed(site, load(site, "2026-10-25", "2026-10-26", 10)).amount("demand") == cents(10)


def test_energy_tiers_fixed_charges_and_the_minimum_bill():
    tariff = {
        "energy_tiers": [
            {"from_kwh": 1000, "extra_per_kwh": 0.1},
            {"from_kwh": 200, "extra_per_kwh": -0.05, "per": "day"},
        ],
        "fixed_charges": [{"amount": 1, "per": "day"}, {"amount": 120, "per": "year"}],
        "minimum_bill": {"amount": 200},
    }
    site = make_site(tariff=tariff)
    assert billed(site, load(site, *JUNE, 10)).amount() == cents(1_440 + 620 - 60 + 30 + 10)
    assert billed(site, load(site, *JUNE, 1)).amount("minimum") == cents(200 - 144 - 40)


@pytest.mark.parametrize(
    ("charge", "message"),
    [
        ({}, "give either per_kw or steps"),
        ({"per_kw": 1, "booked_kw": 5}, "booked_kw and excess_per_kw go together"),
        ({"per_kw": 1, "window_minutes": 20}, "window_minutes: should be 15, 30 or 60"),
        ({"per_kw": 1, "hours": [{"from": "16:10"}]}, "inside a window of 15 minutes"),
        ({"per_kw": 1, "period": "year", "ratchet": {"percent": 80}}, 'need period = "month"'),
        ({"per_kw": 1, "first_month": 4}, 'first_month needs period = "year"'),
        ({"steps": [{"from_kw": 5, "amount": 1}, {"from_kw": 2, "amount": 2}]}, "rising order"),
        ({"per_kw": 1, "name": "demand"}, "2 demand charges are named 'demand'"),
        ({"per_kw": 1}, r"peaks_so_far\[0\].charge should be one of 'demand', 'other'"),
    ],
)
def test_a_mistake_in_a_demand_charge_is_named(charge, message):
    tariff = {"currency": "EUR", "buy_per_kwh": 0.2, "demand_charge_per_kw": 1}
    tariff |= {
        "demand_charges": [{"name": "other"} | charge],
        "peaks_so_far": [{"day": "2026-06-01", "kw": 5}],
    }
    with pytest.raises(InputError, match=message):
        validate(Tariff, tariff, "site.toml")


def test_a_charge_for_holidays_needs_some():
    with pytest.raises(ValueError, match="there is no holiday_region"):
        make_site(tariff={"demand_charges": [{"per_kw": 1, "hours": [{"days": "holidays"}]}]})
