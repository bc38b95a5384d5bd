import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from controller.planning.problem import Prices
from controller.series.series import Series
from controller.tariff.price_book import PriceBook
from tests import sites
from tests.forecast.sites import at, make_site

TIME_OF_USE = """
holiday_region = "NL"
holidays = [2024-08-15]
periods = [
    { days = "weekdays", from = "07:00", to = "23:00", buy_per_kwh = 0.3 },
    { days = ["Friday"], from = 22:00:00, to = "06:00", buy_per_kwh = 0.1 },
    { first_day = "12-15", last_day = "01-15", from = "17:10", to = "19:00", buy_per_kwh = 0.5 },
    { months = [7], sell_per_kwh = 0 },
    { days = "holidays", from = "12:00", buy_per_kwh = 0.15 },
]
"""
DYNAMIC = """
periods = [{ from = "17:00", to = "21:00", buy_fee_per_kwh = 0.3 }]
[tariff.dynamic]
buy = { factor = 2, fee_per_kwh = 0.1, tax_percent = 25 }
"""
PLANNERS_PRICES = TypeAdapter(Prices)
MONDAY = at("2024-06-03T00:00+02:00")


def hourly(start, values):
    return Series.between(start + 3600 * np.arange(len(values) + 1), values)


@pytest.mark.parametrize(
    ("start", "buy", "sell"),
    [
        ("2024-03-04T06:45+01:00", 0.2, 0.05),
        ("2024-03-04T07:00+01:00", 0.3, 0.05),
        ("2024-03-08T03:00+01:00", 0.2, 0.05),  # Early on Friday is not yet Friday night.
        ("2024-03-08T22:00+01:00", 0.1, 0.05),
        ("2024-03-09T05:45+01:00", 0.1, 0.05),
        ("2024-03-09T22:00+01:00", 0.2, 0.05),
        ("2024-01-15T17:00+01:00", (2 * 0.3 + 0.5) / 3, 0.05),
        ("2024-01-16T18:00+01:00", 0.3, 0.05),
        ("2024-07-01T07:00+02:00", 0.3, 0),
        ("2024-04-01T09:00+02:00", 0.2, 0.05),  # Easter Monday is no weekday.
        ("2024-08-15T23:45+02:00", 0.15, 0.05),
    ],
)
def test_time_of_use_periods_set_the_price(start, buy, sell):
    prices = PriceBook(make_site(TIME_OF_USE)).buy_sell([at(start), at(start) + 900])
    assert (prices.buy[0], prices.sell[0], prices.estimated[0]) == (pytest.approx(buy), sell, False)


@pytest.mark.parametrize(
    ("midnight", "slots", "cheap"), [("2024-03-31T00:00+01:00", 92, 20), ("2024-10-27T00:00+02:00", 100, 28)]
)
def test_periods_follow_the_wall_clock_on_short_and_long_days(midnight, slots, cheap):
    book = PriceBook(make_site('periods = [{ to = "06:00", buy_per_kwh = 0.1 }]'))
    assert book.buy_sell(at(midnight) + 900 * np.arange(slots + 1)).buy.tolist() == [0.1] * cheap + [0.2] * (
        slots - cheap
    )


@pytest.mark.parametrize(
    ("more", "buy", "sell"),
    [
        ("", [0.225, 0.325], [0.05, 0.05]),
        ("sell = { fee_per_kwh = -0.01 }", [0.225, 0.325], [0.03, -0.03]),
        ("sell = {}\nexchange_rate = 10", [1.125, -0.125], [0.4, -0.2]),
    ],
)
def test_buy_and_sell_each_have_their_own_markup(more, buy, sell):
    book = PriceBook(make_site(DYNAMIC + more))
    book.set_market(market := hourly(MONDAY + 16 * 3600, [0.04, -0.02]))
    prices = book.buy_sell([*market.starts, market.ends[-1]])
    assert (prices.buy.tolist(), prices.sell.tolist()) == (pytest.approx(buy), pytest.approx(sell))
    assert not prices.estimated.any()


def test_on_a_fixed_tariff_market_prices_apply_both_ways_and_later_ones_win():
    book = PriceBook(make_site())
    book.set_market(hourly(MONDAY, [1, 2]))
    book.set_market(hourly(MONDAY + 3600, [3]))
    prices = book.buy_sell(MONDAY + 3600 * np.arange(-1, 3))
    assert (prices.buy.tolist(), prices.sell.tolist()) == ([0.2, 1, 3], [0.05, 1, 3])


def test_market_prices_can_be_taken_back():
    book = PriceBook(make_site())
    book.set_market(hourly(MONDAY, [1, 2]))
    book.forget_market(hourly(MONDAY + 1800, [7]))
    assert book.market == Series([MONDAY, MONDAY + 5400], [MONDAY + 1800, MONDAY + 7200], [1, 2])
    book.forget_market(hourly(MONDAY, [0, 0]))
    assert book.buy_sell([MONDAY, MONDAY + 7200]).buy.tolist() == [0.2]


def test_past_the_last_price_like_days_give_a_marked_estimate():
    book = PriceBook(make_site("[tariff.dynamic]"))
    workday = np.where(np.arange(24) < 7, 0.1, 0.4)
    book.set_market(hourly(MONDAY, [*np.tile(workday, 5), *np.zeros(48)]))
    prices = book.buy_sell(MONDAY + 7 * 86_400 + 3600 * np.arange(-1, 25))
    assert prices.estimated.tolist() == [False] + [True] * 24
    assert prices.buy[1:] == pytest.approx(workday, rel=0.1)


def test_an_estimate_keeps_to_the_wall_clock_and_never_looks_ahead():
    book = PriceBook(make_site("[tariff.dynamic]"))
    book.set_market(hourly(at("2024-03-29T00:00+01:00"), np.arange(24.0)))
    book.set_market(hourly(at("2024-04-03T00:00+02:00"), np.full(24, 99.0)))
    assert book.buy_sell(at("2024-04-02T08:00+02:00") + np.array([0, 3600])).buy[0] == pytest.approx(8)


def test_with_little_or_no_market_there_is_still_a_marked_price():
    book, edges = PriceBook(make_site("[tariff.dynamic]")), MONDAY + np.array([7200, 10_800])
    assert [each[0] for each in book.buy_sell(edges)] == [0.2, 0.05, True]
    book.set_market(hourly(MONDAY, [1, 3]))
    assert [each[0] for each in book.buy_sell(edges)] == [2, 0.05, True]
    assert [each[0] for each in book.buy_sell(edges + 40 * 86_400)] == [0.2, 0.05, True]


@given(
    currency=st.sampled_from(["EUR", "HUF", "XXX"]),
    rate=st.floats(1e-6, 1e6),
    factor=st.floats(0, 1e4),
    fee=st.floats(-1e6, 1e6),
    tax=st.floats(0, 100),
    market=st.lists(st.floats(), min_size=1, max_size=4),
)
def test_no_tariff_and_market_give_a_price_that_the_planner_refuses(currency, rate, factor, fee, tax, market):
    markup = {"factor": factor, "fee_per_kwh": fee, "tax_percent": tax}
    tariff = {"currency": currency, "dynamic": {"exchange_rate": rate, "buy": markup, "sell": markup}}
    book = PriceBook(sites.make_site(tariff=tariff))
    book.set_market(hourly(MONDAY, market))
    buy, sell, _ = book.buy_sell(MONDAY + 3600 * np.arange(30))
    assert len(PLANNERS_PRICES.validate_python((*buy.tolist(), *sell.tolist()))) == 58


def test_a_year_of_daily_prices_takes_no_more_room_than_three_months():
    book, sizes = PriceBook(make_site()), []
    for day in range(365):
        book.set_market(hourly(MONDAY + day * 86_400, np.ones(48)))
        sizes.append(len(book.market))
    assert sizes[-1] == sizes[90] > 62 * 24


def test_a_price_for_a_far_date_erases_no_other():
    book = PriceBook(make_site())
    for start in (MONDAY, at("2099-01-01T00:00Z"), at("2099-01-01T00:00Z")):
        book.set_market(hourly(start, [1, 2]))
    assert book.market.at(MONDAY) == 1


def test_prices_given_again_at_other_boundaries_do_not_pile_up():
    book = PriceBook(make_site())
    for second in range(50):
        book.set_market(hourly(MONDAY + second, np.ones(24)))
    assert len(book.market) < 24 + 50
