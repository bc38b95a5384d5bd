"""The short ways to describe a site, and the messages that an installer gets."""

import pytest
from pytest import approx

from controller.site.loading import load_site
from controller.tariff.price_book import PriceBook
from tests.conftest import ROOT
from tests.sites import NOON, chargers, meter, site_table, steps, write_site


def fused(*groups, **grid):
    return site_table(*groups) | {"grid": {"meter": meter(), **grid}}


def priced(**tariff):
    return site_table() | {"tariff": {"currency": "EUR", **tariff}}


@pytest.mark.parametrize(
    ("grid", "limit_kw"), [({}, 55.2), ({"phase_voltage_v": 120}, 28.8), ({"import_limit_kw": 40}, 40)]
)
def test_the_main_fuse_gives_the_import_limit_unless_that_is_stated(tmp_path, grid, limit_kw):
    assert load_site(write_site(tmp_path, fused(limit_a=80, **grid))).grid.import_limit_kw == approx(limit_kw)


def test_a_dynamic_tariff_uses_a_typical_price_until_the_market_is_known(tmp_path):
    table = priced(dynamic={"buy": {"fee_per_kwh": 0.15, "tax_percent": 20}})
    prices = PriceBook(load_site(write_site(tmp_path, table)))
    buy, _, estimated = prices.buy_sell([NOON, NOON + 900])
    assert (buy[0], estimated[0]) == (approx(0.30), True)
    prices.set_market(steps((0, 0.05), (900, 0.05)))
    assert prices.buy_sell([NOON, NOON + 900]).buy == approx([0.24])


def test_the_typical_price_is_never_below_the_selling_price(tmp_path):
    assert load_site(write_site(tmp_path, priced(sell_per_kwh=0.2, dynamic={}))).tariff.buy_per_kwh == 0.2


def test_each_charger_has_its_own_wiring_and_the_failsafe_power_that_follows(tmp_path):
    group = chargers("A", "B", wiring=["L2-L3-L1", "L3"], failsafe_a=6)
    a, b = load_site(write_site(tmp_path, fused(group, limit_a=12))).chargers.values()
    assert (a.wiring.lines, b.wiring.lines) == ((1, 2, 0), (2,))
    assert (a.failsafe_kw, b.failsafe_kw, b.max_kw) == approx((4.14, 1.38, 3.68))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (fused(), "grid.import_limit_kw: is required, unless limit_a"),
        (fused(limit_a="80"), "grid.limit_a: should be a valid number, not '80'; write 80, without quotes"),
        (fused(chargers("A", "B", failsafe_a=6), limit_a=10), "grid.limit_a: the failsafe_a of the chargers"),
        (priced(), "tariff.buy_per_kwh: is required, unless"),
        (
            site_table(chargers("A", failsafe_a=5)),
            "failsafe_a must be 0, or between min_a (6) and max_a (16)",
        ),
        (site_table(chargers("A", failsafe_a=6, failsafe_kw=5)), "either failsafe_a or failsafe_kw"),
        (site_table(chargers("A", failsafe_a=6, max_kw=50)), "failsafe_a goes with max_a"),
        (site_table(chargers("A", "B", wiring=["L1"])), "wiring lists 1, but needs one for each of 2 ids"),
        (site_table(chargers("A", "B", wiring=["L1", "L4"])), "chargers[0].wiring: 'L4' is no wiring"),
        (site_table(chargers("A", "B", wiring=["L1-L2-L3", "L1"], failsafe_kw=5)), "its maximum of 3.68 kW"),
        (site_table(chargers("A", max_a="16 A")), "write only the number, without quotes or a unit"),
        (site_table(control={"slot_minutes": "15"}), "write 15, without quotes"),
        (site_table(chargers("A", reverse_power="true")), "write true or false, without quotes"),
        (site_table(chargers(1)), "chargers[0].ids[0]: should be a valid string, not 1; write it in quotes"),
    ],
)
def test_one_mistake_gets_one_message_that_says_what_to_write(tmp_path, wattyard, table, message):
    code, _, err = wattyard("check", write_site(tmp_path, table))
    assert (code, len(err.splitlines())) == (2, 1)
    assert message in err


def test_only_profiles_for_the_same_kind_of_device_are_suggested(tmp_path, wattyard):
    _, _, err = wattyard("check", write_site(tmp_path, site_table(chargers("A", profile="eastron-sdm63"))))
    assert "opcua-evse" in err
    assert "sdm630" not in err


def test_a_warning_for_several_tables_is_given_once(tmp_path, wattyard):
    groups = [chargers(str(n), profile="keba-kecontact", url=f"modbus://127.0.0.1:{n}") for n in (1, 2)]
    periods = [{"days": day, "buy_per_kwh": 25} for day in ("mon", "tue")]
    _, out, _ = wattyard("check", write_site(tmp_path, site_table(*groups, tariff={"periods": periods})))
    assert "Warning: tariff.periods[0].buy_per_kwh, tariff.periods[1].buy_per_kwh: 25 EUR" in out
    assert out.count("is it in cents") == 1


def test_a_missing_reserve_gets_a_warning_that_says_what_happens(tmp_path, wattyard):
    assert "other loads are taken to draw 40 kW" in wattyard("check", write_site(tmp_path, site_table()))[1]
    assert "reserve_kw" not in wattyard("check", write_site(tmp_path, site_table(grid={"reserve_kw": 0})))[1]


def test_the_example_in_the_manual_passes_the_check_without_a_warning(tmp_path, wattyard):
    example = (ROOT / "docs/site.md").read_text(encoding="utf-8").split("```")[1].removeprefix("toml")
    (tmp_path / "site.toml").write_text(example)
    code, out, _ = wattyard("check", tmp_path / "site.toml")
    assert (code, "Warning" in out) == (0, False)
