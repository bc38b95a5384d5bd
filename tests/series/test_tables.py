"""However a table is spelled, it gives the same series, or a message that says what to do."""

import gzip
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.inputs.errors import InputError
from controller.series.power import power_in
from controller.series.prices import parse_prices, read_prices
from controller.series.series import Series
from controller.series.source import Source
from controller.series.tables import documents
from controller.series.tables.table import MAX_ROWS
from tests.forecast.sites import at

ZONE = "Europe/Amsterdam"
CLEAN = "time,price (EUR/kWh)\n2024-01-31 22:00,1234.5\n2024-01-31 23:00,-2.25\n2024-02-01 00:00,3\n"
RIGHT = Series.between(at("2024-01-31T21:00Z") + np.arange(4) * 3600, [1234.5, -2.25, 3])
SEMICOLONS = CLEAN.replace(",", ";")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def table(times, values=("1234.5", "-2.25", "3"), header="time"):
    return f"{header};price (EUR/kWh)\n" + "".join(
        f"{time};{value}\n" for time, value in zip(times, values, strict=True)
    )


def with_values(*values):
    return table([row.split(",")[0] for row in ROWS], values)


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "cp1252": CLEAN.replace("EUR", "€").encode("cp1252"),
    "cyrillic title": ("Цены на завтра\n" + CLEAN).encode("cp1251"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old mac": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", " | "),
    "capitals": CLEAN.upper(),
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "details above": "Prices,\nExported,2024-02-02 10:00\nRows,3\n\n" + CLEAN,
    "unit in the title": "Prices in EUR/kWh\n" + CLEAN.replace(" (EUR/kWh)", ""),
    "row of units": "time,price\n,EUR/kWh\n" + "".join(ROWS),
    "empty rows and a total": HEADER + ",\n" + "\n".join(ROWS) + ",,\nTotal,1235.25\n",
    "two files joined": CLEAN + HEADER + ROWS[2],
    "newest first": HEADER + "".join(reversed(ROWS)),
    "data frame": "," + HEADER + "".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "decimal comma": with_values("1.234,5", "-2,25", "3"),
    "spaces and a real minus": with_values("1\N{NO-BREAK SPACE}234,5", "−2,25", "3,000"),
    "accountants": with_values("1,234.50", "(2.25)", "€3"),
    "exponents": with_values("1.2345E3", "2.25-", "3 EUR/kWh"),
    "dotted": table(["31.01.2024 22.00", "31.1.24 23:00:00", "1.2.2024"]),
    "american": table(["1/31/2024 10:00 PM", "1/31/2024 11:00 pm", "2/1/2024 12:00 AM"]),
    "month names": table(["31 Jan 2024 22:00", "Jan 31, 2024 11:00 PM", "Thu, 01-Feb-24 00:00"]),
    "midnight as 24": table(["2024/01/31 22:00", "20240131T2300", "2024-01-31 24:00"]),
    "offsets": table(["2024-01-31T21:00Z", "2024-01-31T17:00:00.000-0500", "2024-02-01 00:00 (CET)"]),
    "epoch": table([1706734800, 1706738400000, 1706742000]),
    "serial": table(["45322.9166666667", "45322.9583333333", "45323"]),
    "zone in the header": table(
        ["2024-01-31 21:00", "2024-01-31 22:00", "2024-01-31 23:00"], header="Time (UTC)"
    ),
    "offset in the header": table(
        ["2024-01-31 23:00", "2024-02-01 00:00", "2024-02-01 01:00"], header="Time UTC+2"
    ),
    "closing stamps": table(
        ["2024-01-31 23:00", "2024-02-01 00:00", "2024-02-01 01:00"], header="period_end"
    ),
    "spans": table(["31.01.2024 22:00 - 23:00", "31.01.2024 23:00 - 00:00", "01.02.2024 00:00 - 00:59"]),
    "date and clock": table(["31.01.2024;22:00", "31.01.2024;23:00", "01.02.2024;0:00"], header="Date;Time"),
    "date and two clocks": table(
        ["31.01.2024;22:00;23:00", "31.01.2024;23:00;00:00", "01.02.2024;00:00;01:00"],
        header="Datum;Anfang;Ende",
    ),
    "two dates and two clocks": table(
        [
            "31.01.2024;22:00;31.01.2024;23:00",
            "31.01.2024;23:00;01.02.2024;00:00",
            "01.02.2024;00:00;01.02.2024;01:00",
        ],
        header="Start date;Start time;End date;End time",
    ),
    "date and hours": table(
        ["31.01.2024;22-23", "31.01.2024;23-00", "01.02.2024;00-01"], header="Date;Hours"
    ),
    "numbered hours": table(["2024-01-31;23", "2024-01-31;24", "2024-02-01;1"], header="Date;Hour"),
}


@pytest.mark.parametrize("name", SAME)
def test_spellings_give_the_same_series(write, name):
    prices = read_prices(write(SAME[name]), timezone=ZONE)
    assert (prices.currency, prices.series) == ("EUR", RIGHT)


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        (
            table(["01/02/2024 22:00", "01/02/2024 23:00"], "12"),
            "more than one date",
            {"dates": "month-first"},
            ("2024-01-02T21:00Z", 1),
        ),
        (with_values("1.234", "2.345", "3"), "thousands", {"decimal": "comma"}, ("2024-01-31T21:00Z", 1234)),
        ("".join(ROWS), "per kWh or per MWh", {"unit": "EUR/MWh"}, ("2024-01-31T21:00Z", 1.2345)),
        (
            table(["2024-01-31;3", "2024-01-31;4"], "12", "day;hour"),
            "starts or that ends",
            {"stamps": "end"},
            ("2024-01-31T01:00Z", 1),
        ),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(write, content, message, option, first):
    path = write(content)
    ((name, value),) = option.items()
    with pytest.raises(InputError, match=f"{message}.*{name}={value}"):
        read_prices(path, timezone=ZONE)
    series = read_prices(path, timezone=ZONE, **option).series
    assert (series.starts[0], series.values[0]) == (at(first[0]), first[1])


def test_days_that_follow_one_another_tell_day_from_month(write):
    times = [f"03/0{day}/2024 {hour}:00" for day in (1, 2) for hour in range(24)]
    assert read_prices(write(table(times, ["1"] * 48)), timezone="UTC").series.starts[0] == at(
        "2024-03-01T00:00Z"
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (with_values("1", "abc", "3"), r'line 3, column "price \(EUR/kWh\)": "abc" is not a number'),
        (with_values("1", "inf", "3"), "not a number"),
        (with_values("1", "1e400", "3"), "too large"),
        (with_values("1.5", "2,5", "3"), "does not go with the decimal point"),
        (with_values("1 ct", "2 EUR", "3"), "another unit"),
        (CLEAN.replace("-2.25", "-2,25"), "line 3: has 3 cells for 2 columns; a decimal comma"),
        (CLEAN.replace("2024-01-31 23:00", "soon"), 'line 3.*"soon" is not a date'),
        (CLEAN.replace("2024-01-31 22:00", "soon"), 'line 2.*"soon" is not a date'),
        (CLEAN.replace("01-31 23", "02-30 23"), "line 3.*is not a date"),
        (CLEAN.replace("23:00", "22:00"), "line 3.*also on line 2, with another value"),
        (CLEAN.replace("-2.25", '"-2.25'), "line 3: a quote is not closed"),
        (HEADER + ROWS[0], "length is unknown"),
        (table(["31.01.2024 22:00 - 23:30", "31.01.2024 23:00 - 00:00"], "12"), "line 2.*overlaps line 3"),
        (
            table(["31.01.2024 22:00 - 21:00", "31.01.2024 23:00 - 00:00"], "12"),
            "line 2.*not after its start",
        ),
        (
            table(["2024-03-31 01:00", "2024-03-31 02:00"], "12"),
            "line 3.*does not exist in Europe/Amsterdam.*timezone=UTC",
        ),
        (CLEAN.replace("-2.25", "\x1b[2J"), r"\\x1b\[2J"),
    ],
)
def test_a_wrong_table_gets_its_place_and_cause(write, content, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        read_prices(write(content), timezone=ZONE)


@pytest.mark.parametrize("order", [list, reversed, sorted])
@pytest.mark.parametrize("day", ["2024-03-30T22:00Z", "2024-10-26T22:00Z"])
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_local_time_is_read_across_both_clock_changes(write, day, order, stamps):
    edges = at(day) + np.arange(25) * 900
    times = edges[:-1] if stamps == "start" else edges[1:]
    rows = [
        f"{datetime.fromtimestamp(time, ZoneInfo(ZONE)):%Y-%m-%d %H:%M},{10 + n}\n"
        for n, time in enumerate(times)
    ]
    prices = read_prices(write(HEADER + "".join(order(rows))), timezone=ZONE, stamps=stamps)
    assert prices.series == Series.between(edges, np.arange(10, 34))


def test_missing_rows_and_values_stay_unknown_and_are_reported(write, notes):
    hours = {0: "1", 1: "2", 2: "n/a", 3: "4", 6: "5", 7: "6"}
    series = read_prices(write(table([f"2024-01-01T{hour:02}:00Z" for hour in hours], hours.values()))).series
    np.testing.assert_equal(
        series.means(series.starts[0] + np.arange(9) * 3600), [1, 2, np.nan, 4, np.nan, np.nan, 5, 6]
    )
    assert "line 4: no value" in notes()
    assert "line 5: followed by a time with no row" in notes()


@pytest.mark.parametrize(
    "minutes", [[60] * 4 + [15] * 9, [15] * 9 + [60] * 4, [44640, 41760, 44640, 43200, 43200]]
)
def test_the_step_may_change(write, minutes):
    edges = at("2024-01-01T00:00Z") + 60 * np.cumsum([0, *minutes])
    series = read_prices(write(table(edges[:-1].astype(int), ["1"] * len(minutes)))).series
    assert series == Series.between(edges, np.ones(len(minutes)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"\n" * (MAX_ROWS + 200) + b"x", "1,000,000 rows"),
        (lambda: b"a," * 100_000, "too long"),
        (lambda: ("t" + ",p" * 600 + "\n2024-01-01" + ",1" * 600).encode(), "500 columns"),
        (lambda: gzip.compress(bytes(1_000_000)) * 2000, "unpacks to more than the limit of 64 MB"),
        (lambda: b"[" * 200_000, "nested too deeply"),
        (lambda: b"[" + b"{}," * 2_000_000, "3,000,000 values"),
        (lambda: b"<a>" * 3_000_000, "XML tags"),
    ],
)
def test_oversized_input_is_refused(write, make, message):
    with pytest.raises(InputError, match=message):
        read_prices(write(make()))


@settings(max_examples=200)
@given(st.sampled_from([each for each in SAME.values() if isinstance(each, str)]), st.data())
def test_a_damaged_table_never_crashes_a_reader(text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(text)))
        text = (
            text[:start]
            + data.draw(st.text(',;"\n\0 -:.09eZ²', max_size=3))
            + text[start + data.draw(st.integers(0, 20)) :]
        )
    source = Source("damaged", site_zone=ZoneInfo(ZONE))
    for read in (
        lambda: parse_prices(text.encode(), source).series,
        lambda: (
            power_in(documents.open_table(text.replace("price (EUR/", "(").encode(), source), "load").series
        ),
    ):
        try:
            assert len(read())
        except InputError as error:
            assert str(error).startswith("damaged: ")
