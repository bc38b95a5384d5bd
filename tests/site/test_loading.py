import pytest
from pytest import approx

from controller.inputs.errors import InputError
from controller.site.loading import load_site
from controller.site.plausibility import plausibility_warnings
from tests.conftest import ROOT
from tests.sites import battery, chargers, make_site, pv, site_table, write_site


def test_the_reference_sites_load_as_they_are(shared):
    harbour, jpl = (load_site(shared / "sites" / name) for name in ("harbour.toml", "jpl.toml"))
    assert (len(harbour.chargers), len(jpl.chargers)) == (16, 52)
    assert (harbour.chargers["A1"].min_kw, harbour.chargers["A1"].max_kw) == approx((4.14, 11.04))
    assert jpl.chargers["AG-1F01"].max_kw == approx(6.65, abs=0.01)
    assert [each.id for each in harbour.circuits_above("row-b")] == ["row-b", "deck"]


@pytest.mark.parametrize("path", ["simulators/demo_site.toml", "deploy/site.example.toml"])
def test_the_sites_that_we_ship_pass_the_check(path, wattyard):
    code, out, _ = wattyard("check", ROOT / path)
    assert code == 0
    assert load_site(ROOT / path).name in out


LOOP = [{"id": "a", "parent": "b", "limit_a": 16}, {"id": "b", "parent": "a", "limit_a": 16}]
FUSE = [{"id": "fuse", "limit_a": 10}]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (site_table(grid={"reserv_kw": 5}), 'grid.reserv_kw: unknown key; did you mean "reserve_kw"?'),
        (site_table(chargers("A", max_amps=3)), 'chargers[0].max_amps: unknown key; did you mean "max_a"?'),
        (site_table(chargers("A", profile="opcua-evs")), "chargers[0].profile"),
        (site_table(grid={"import_limit_kw": "40"}), "grid.import_limit_kw: should be a valid number"),
        (site_table(grid={"import_limit_kw": True}), "grid.import_limit_kw: should be a valid number"),
        (site_table(timezone="Europe/Amsterdan"), 'did you mean "Europe/Amsterdam"?'),
        (site_table(timezone="CEST"), 'give a place, such as "Europe/Amsterdam"'),
        (
            site_table(batteries=battery()),
            "batteries: should be a list; in TOML, write its heading as [[batt",
        ),
        (site_table(timezone="../../etc"), "timezone: unknown time zone"),
        (site_table(control={"strategy": "cheap"}), "control.strategy: unknown strategy 'cheap'"),
        (
            site_table(chargers("A"), chargers("A")),
            'chargers[1].ids: duplicate id "A", already used by chargers[0]',
        ),
        (site_table(batteries=[battery("grid")]), 'duplicate id "grid"'),
        (site_table(chargers("A\nB")), "has a control character"),
        (site_table(circuits=LOOP), "circuits[0].parent: the circuits form a loop: a -> b -> a"),
        (
            site_table(chargers("A", circuit="fuze"), circuits=FUSE),
            'unknown circuit "fuze"; did you mean "fuse"?',
        ),
        (site_table(chargers("A", wiring="L1-L1")), "chargers[0].wiring: 'L1-L1' is no wiring"),
        (site_table(chargers("A", max_kw=11, max_a=16)), "give either max_a"),
        (site_table(chargers("A", min_a=20)), "min_a (20) is above max_a (16)"),
        (site_table(chargers("A", failsafe_kw=1)), "chargers[0].failsafe_kw: must be 0, or between"),
        (
            site_table(chargers(*"ABCD", failsafe_kw=11)),
            "grid.import_limit_kw: the chargers' failsafe_kw (44 kW)",
        ),
        (site_table(chargers("A", failsafe_kw=11), grid={"reserve_kw": 30}), "and reserve_kw (30 kW) add up"),
        (site_table(chargers("A", "B", failsafe_kw=4.14, circuit="fuse"), circuits=FUSE), "add up to 12.0 A"),
        (site_table(generators=[pv(failsafe_kw=30)]), "grid.export_limit_kw: the generators' failsafe_kw"),
        (site_table(batteries=[battery(min_soc_percent=96)]), "batteries[0]: min_soc_percent must be below"),
        (site_table(chargers(*map(str, range(2001)))), "2001 are more than the limit of 2000"),
    ],
)
def test_check_explains_a_mistake_by_key_and_cause(tmp_path, wattyard, table, message):
    path = write_site(tmp_path, table)
    code, out, err = wattyard("check", path)
    assert (code, out) == (2, "")
    assert err.startswith(f"{path}: ")
    assert message in err


def test_broken_toml_is_refused_with_its_line(tmp_path):
    (tmp_path / "site.toml").write_text('name = "x"\ntimezone = Europe\n')
    with pytest.raises(InputError, match="line 2"):
        load_site(tmp_path / "site.toml")


def test_a_decimal_comma_is_pointed_at(tmp_path):
    (tmp_path / "site.toml").write_text("[grid]\nimport_limit_kw = 50,5\n")
    with pytest.raises(InputError, match=r"line 2.*with a decimal point"):
        load_site(tmp_path / "site.toml")


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (site_table(grid={"phase_voltage_v": 400}), "if 400 V is between lines, give 231"),
        (site_table(grid={"import_limit_kw": 50_000, "limit_a": 80}), "far above the 55 kW that limit_a"),
        (
            site_table(batteries=[battery(min_soc_percent=0.1, max_soc_percent=0.95)]),
            "batteries[0].max_soc_percent: is a percentage, not a fraction; is 95 meant?",
        ),
        (site_table(tariff={"buy_per_kwh": 25}), "tariff.buy_per_kwh: 25 EUR for a kWh; is it in cents"),
        (site_table(web={"token_secret": "NO_SUCH_SECRET"}), "secret NO_SUCH_SECRET"),
    ],
)
def test_check_warns_of_what_is_valid_but_hardly_meant(tmp_path, wattyard, table, warning):
    code, out, _ = wattyard("check", write_site(tmp_path, table))
    assert code == 0
    assert warning in out


def test_the_reference_sites_and_a_price_in_yen_get_no_warning(shared):
    sites = [load_site(path) for path in (shared / "sites").glob("*.toml")]
    sites.append(make_site(tariff={"currency": "JPY", "buy_per_kwh": 25}))
    warnings = [warning for each in sites for warning in plausibility_warnings(each)]
    assert [each for each in warnings if not each.startswith("grid.reserve_kw: is not given")] == []


def test_generators_share_the_export_limit_when_left_alone():
    site = make_site(generators=[pv("a", failsafe_kw=5), pv("b", rated_kw=40), pv("c", rated_kw=20)])
    assert [site.generator_failsafe_kw(each) for each in site.generators] == approx([5, 10, 5])


@pytest.mark.parametrize(
    ("asked_a", "given_a"), [(5.9, 0), (6, 6), (7.9, 6), (8, 8), (14.9, 14), (40, 15), (-9, 0)]
)
def test_a_setpoint_is_rounded_down_to_what_the_charger_takes(asked_a, given_a):
    charger = make_site(chargers("A", max_a=15, step_a=2)).chargers["A"]
    assert charger.round_down(asked_a * 0.69) == approx(given_a * 0.69)
