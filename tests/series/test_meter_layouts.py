"""The ways in which meters and markets lay out a series, and the questions that unclear ones get."""

import json
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from controller.inputs.errors import InputError
from controller.series.formats.weather import parse_forecast
from controller.series.power import load_power
from controller.series.prices import load_prices, read_prices
from controller.series.series import Series
from controller.series.source import Source
from tests.forecast.sites import at
from tests.series.invented import LOAD, MIDNIGHT, ZONE, across, lines

START = MIDNIGHT.timestamp()


def assert_is_the_day(series):
    count = len(series)
    assert count in (24, 48, 96)
    np.testing.assert_array_equal(series.starts, START + np.arange(count) * 86_400 / count)
    np.testing.assert_array_equal(series.ends, series.starts + 86_400 / count)
    np.testing.assert_allclose(series.values, np.arange(count, 0, -1))


@pytest.mark.parametrize("name", LOAD)
def test_every_layout_gives_the_same_day(write, name):
    assert_is_the_day(load_power(write(LOAD[name]), "load", ZONE))


def follow_advice(read, argument):
    """Add the first option that each message proposes, until the file is read."""
    taken = []
    while True:
        try:
            return read(f"{argument}{''.join(taken)}"), taken
        except InputError as error:
            advice = re.search(r"settle it with (#.*?) after the file's name", str(error))
            assert advice and advice[1] not in taken, error
            taken.append(advice[1])


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (lines("Meter no,Start,Verbrauch", lambda s, e, kw: f"4711,{s.isoformat()},{kw / 4}"), ["#unit=kWh"]),
        (
            lines("Serial,Start,Hall (kW),Office (kW)", lambda s, e, kw: f"4711,{s.isoformat()},{kw},2"),
            ["#column=Hall"],
        ),
        (lines("Start,kW,kW", lambda s, e, kw: f"{s.isoformat()},{kw},2"), ["#column=2"]),
        (
            lines("Meter id,Start,kW", lambda s, e, kw: f"11,{s.isoformat()},{kw}\n12,{s.isoformat()},2"),
            ["#series=11"],
        ),
    ],
    ids=["no unit", "two columns", "two columns of one name", "two meters"],
)
def test_following_the_advice_reads_the_file(write, content, advice):
    series, taken = follow_advice(lambda argument: load_power(argument, "load", ZONE), write(content))
    assert taken == advice
    assert_is_the_day(series)


@pytest.mark.parametrize(
    ("header", "rows"), [("time,kW", slice(0, 94)), ("time,kW", slice(3, 96)), ("Read time,kW", slice(8, 20))]
)
def test_times_that_may_be_ends_are_asked_about(write, header, rows):
    all_rows = lines("", lambda s, e, kw: f"{e.isoformat()},{kw}").split()
    path = write("\n".join([header, *all_rows[rows]]))
    series, taken = follow_advice(lambda argument: load_power(argument, "load", ZONE), path)
    assert (taken, series.starts[0]) == (["#stamps=end"], START + 900 * rows.start)


def test_a_title_can_say_that_times_are_ends(write):
    path = write("Times are interval ending\ntime,kW\n2024-06-13 08:15,1\n2024-06-13 08:30,2\n")
    assert load_power(path, "load", ZONE).starts[0] == START + 8 * 3600


def test_a_forecast_made_just_after_midnight_is_not_shifted():
    text = lines("time,kW", lambda s, e, kw: f"{e.isoformat()},{kw}")
    assert parse_forecast(text.encode(), Source("forecast"), "load").series.starts[0] == START + 900


def test_hourly_prices_from_one_oclock_are_starts_only_on_the_european_market_day(write):
    path = write(lines("time,EUR/kWh", lambda s, e, kw: f"{e:%F %H:%M},{kw}", 60))
    assert read_prices(path, timezone="Europe/Helsinki").series.starts[0] == START
    with pytest.raises(InputError, match="stamps=end or stamps=start"):
        read_prices(path, timezone=ZONE)


def test_the_export_is_not_taken_for_load_or_for_generation(write):
    path = write(lines("Start,Export (kWh)", lambda s, e, kw: f"{s.isoformat()},{kw}"))
    with pytest.raises(InputError, match="no column could hold load"):
        load_power(path, "load", ZONE)
    with pytest.raises(InputError, match=r"several series.*#series=Export"):
        load_power(write(LOAD["tariffs in rows"]), "pv", ZONE)


def test_the_coarser_of_two_columns_keeps_its_own_length(write):
    series = load_power(f"{write(LOAD['one name for hours and quarters'])}#column=2", "load", ZONE)
    assert series == Series.between(START + 3600 * np.arange(25), [0.007] * 24)


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2024-03-31", range(1, 24)),
        ("2024-03-31", [1, 2, *range(4, 25)]),
        ("2024-10-27", range(1, 26)),
        ("2024-10-27", [1, 2, 3, *range(3, 25)]),
    ],
    ids=["23 hours", "one skipped", "25 hours", "one repeated"],
)
def test_numbered_hours_fill_the_day_of_a_clock_change(write, day, hours):
    path = write(
        "Date,Hour Ending,kWh\n" + "".join(f"{day},{hour},{n % 5}\n" for n, hour in enumerate(hours))
    )
    edges = datetime.fromisoformat(day).replace(tzinfo=ZONE).timestamp() + 3600 * np.arange(len(hours) + 1)
    assert load_power(path, "load", ZONE) == Series.between(edges, np.arange(len(hours)) % 5)


@pytest.mark.parametrize("hours", [(1, 2, 3, 3, 4), (1, 2, 2, 3, 4)])
def test_ends_in_the_repeated_hour_may_be_written_in_either_time(write, hours):
    path = write("End,kW\n" + "".join(f"2024-10-27 0{hour}:00,{n}\n" for n, hour in enumerate(hours)))
    assert load_power(path, "load", ZONE) == Series.between(
        at("2024-10-26T22:00Z") + 3600 * np.arange(6), range(5)
    )


def test_quarters_of_hours_are_found_in_a_long_file(write):
    rows = [f"06/{day}/2024,{n // 4 + 1},{n % 4 + 1},HB,{n}\n" for day in range(1, 31) for n in range(96)]
    header = "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointPrice\n"
    prices = read_prices(write(header + "".join(rows)))
    assert (prices.currency, len(prices.series)) == ("USD", 2880)
    assert prices.series.starts[0] == at("2024-06-01T00:00-05:00")


def test_periods_that_do_not_fill_a_day_have_no_known_length(write):
    with pytest.raises(InputError, match=r"line 3.*their length is unknown"):
        load_power(write("Date,Period,kW\n2024-06-13,1,5\n2024-06-13,2,5\n"), "load", ZONE)


def test_a_few_broken_rows_become_gaps_and_many_are_an_error(write, notes):
    text = lines("Start,kW", lambda s, e, kw: f"{s:%F %H:%M},{kw}")
    text = text.replace(",10\n", ",#VALUE!\n").replace("2024-06-13 05:00", "1970-01-01 00:00")
    assert set(range(1, 97)) - set(load_power(write(text), "load", ZONE).values) == {10, 76}
    assert 'line 88: skipped, because "#VALUE!" is not a number' in notes()
    with pytest.raises(InputError, match=r"line 3.*is not a number"):
        load_power(write(text.replace("5\n", "x\n")), "load", ZONE)


def test_a_replaced_meter_leaves_a_gap_and_no_spike(write):
    text = lines("time,kWh", lambda s, e, kw: f"{s.isoformat()},{(9100 if kw > 27 else 100) - kw}")
    series = load_power(write(text), "load", ZONE)
    assert (set(series.values), len(series)) == ({4}, 93)


PRICES = {
    "ends, and demand beside the price": lines(
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP",
        lambda s, e, kw: f"X,{e.astimezone(UTC) + timedelta(hours=10):%Y/%m/%d %T},5000,{kw}000",
    ),
    "one day across, with the date in the title": (
        "Issued: 12/06/2024 13:00;13/06/2024\n"
        f";{across(lambda s, e, kw: f'H{s.hour + 1}Q{s.minute // 15 + 1}')}\n"
        f"Volume (MWh);{across(lambda s, e, kw: '7')}\nPrecio (EUR/kWh);{across(lambda s, e, kw: str(kw))}\n"
    ),
    "lists inside a list of days": json.dumps(
        [
            {
                "unit": "EUR/kWh",
                "maxPrice": 24,
                "prices": [{"start": START + 3600 * hour, "price": 24 - hour} for hour in hours],
            }
            for hours in (range(12), range(12, 24))
        ]
    ),
}


@pytest.mark.parametrize("name", PRICES)
def test_markets_layouts_give_the_same_day(write, name):
    assert_is_the_day(load_prices(write(PRICES[name]), ZONE, "EUR"))
