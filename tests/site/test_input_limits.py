"""Limits and warnings for the site file and for outside limits."""

import pytest

from controller.inputs.errors import InputError
from controller.site.loading import load_site
from controller.site.plausibility import plausibility_warnings
from controller.store.store import Database
from tests.conftest import ROOT
from tests.sites import battery, chargers, make_site, site_table, write_site


def chain(depth):
    return [{"id": f"c{n}", "limit_a": 32} | ({"parent": f"c{n - 1}"} if n else {}) for n in range(depth)]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (site_table(drivers={"energy_kwh": 1e-320}), r"drivers.energy_kwh: 1e-320 is too close to zero"),
        (site_table(batteries=[battery(capacity_kwh=1e-300)]), r"batteries\[0\].capacity_kwh: 1e-300"),
        (site_table(circuits=chain(2001)), "circuits: 2001 are more than the limit of 2000"),
        (site_table(batteries=[battery(f"b{n}") for n in range(2001)]), "more than the limit of 2000"),
    ],
    ids=range(4),
)
def test_a_site_that_could_not_be_planned_is_refused(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        load_site(write_site(tmp_path, table))


def test_circuits_may_nest_and_are_listed_from_the_charger_up(tmp_path):
    site = load_site(write_site(tmp_path, site_table(chargers("A", circuit="c9"), circuits=chain(10))))
    assert [each.id for each in site.circuits_above("c9")] == [f"c{n}" for n in range(9, -1, -1)]


def test_chargers_rated_in_amperes_get_their_power_from_wiring_and_voltage():
    three_phase = make_site(chargers("A")).chargers["A"]
    assert (three_phase.min_kw, three_phase.max_kw) == pytest.approx((4.14, 11.04))
    american = make_site(chargers("A", max_a=32, wiring="L1-L2"), grid={"phase_voltage_v": 120})
    assert american.chargers["A"].max_kw == pytest.approx(6.65, abs=0.01)


@pytest.mark.parametrize(
    ("currency", "dynamic", "warning"),
    [
        ("EUR", {"buy": {"fee_per_kwh": 12}}, "buy.fee_per_kwh: 12 EUR for a kWh; is it in cents"),
        ("EUR", {"sell": {"fee_per_kwh": -1.5}}, "sell.fee_per_kwh: -1.5 EUR"),
        ("SEK", {"buy": {"fee_per_kwh": 54}}, "54 SEK for a kWh"),
        ("EUR", {"buy": {"tax_percent": 0.19}}, "for 19 %, write 19"),
        ("EUR", {"buy": {"tax_percent": 1.19}}, "for 19 %, write 19"),
        ("EUR", {"buy": {"factor": 19}}, "multiplies the market price by 19"),
        ("EUR", {"buy": {"factor": 0.19}}, "multiplies the market price by 0.19"),
        ("SEK", {"provider": "energy-charts", "area": "SE4", "exchange_rate": 0.087}, "is SEK for one EUR"),
        ("EUR", {"provider": "energy-charts", "area": "FI"}, "only private and internal use"),
    ],
)
def test_a_dynamic_tariff_in_the_wrong_unit_gets_one_warning(currency, dynamic, warning):
    [warning] = plausibility_warnings(
        make_site(grid={"reserve_kw": 0}, tariff={"currency": currency, "dynamic": dynamic})
    )
    assert warning in warning


def test_ordinary_tariffs_and_the_sites_that_we_ship_get_no_warning():
    tariffs = [
        {"dynamic": {"buy": {"fee_per_kwh": 0.2, "tax_percent": 19}, "sell": {"factor": 0.9}}},
        {"currency": "SEK", "buy_per_kwh": 4, "dynamic": {"buy": {"fee_per_kwh": 0.9, "factor": 1.25}}},
        {"currency": "JPY", "buy_per_kwh": 25},
        {"currency": "IDR", "buy_per_kwh": 1500},
    ]
    sites = [load_site(ROOT / path) for path in ("simulators/demo_site.toml", "deploy/site.example.toml")]
    assert [
        warning
        for site in [*sites, *(make_site(grid={"reserve_kw": 0}, tariff=t) for t in tariffs)]
        for warning in plausibility_warnings(site)
    ] == []


@pytest.mark.parametrize(
    ("kw", "source", "cause"),
    [
        ("nan", "DSO", "--import-kw"),
        ("1e300", "DSO", "from 0 to"),
        ("5", "\udcff", "one line"),
        ("5", "x" * 101, "100"),
    ],
    ids=range(4),
)
def test_a_bad_outside_limit_is_not_stored(tmp_path, wattyard, kw, source, cause):
    site = write_site(tmp_path, site_table())
    with Database(tmp_path, create=True) as store:
        options = "--state-dir", tmp_path, "--to", "2999-01-01", "--import-kw", kw, "--source", source
        code, _, error = wattyard("limit", site, *options)
        assert (code, cause in error, store.limits(0)) == (2, True, [])
