"""Workbooks, and the formats that have a reader of their own."""

import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from controller.inputs.errors import InputError
from controller.series.power import load_power
from controller.series.tables import workbooks
from tests.forecast.sites import at
from tests.series.invented import (
    LOAD,
    NEM12,
    PVGIS,
    PVWATTS,
    QUARTERS,
    ZONE,
    green_button,
    nem12_channel,
    workbook,
)


def test_nem12_is_in_market_time_and_leaves_out_null_data(write):
    series = load_power(f"{write(NEM12)}#timezone=Australia/Perth", "load", ZONE)
    assert (series.starts[0], len(series), set(series.values)) == (at("2024-06-13T01:00+10:00"), 46, {3})
    assert set(load_power(f"{write(NEM12)}#series=B1", "pv", ZONE).values) == {18}


def test_nem12_adds_a_controlled_load_to_the_general_one(write):
    path = write(nem12_channel("E1", "kWh", 1.5) + nem12_channel("E2", "KWH", 0.25))
    assert set(load_power(path, "load", ZONE).values) == {3.5}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NEM12.replace("1.5,", "", 1), "line 5: the 300 record does not have 48 values"),
        (NEM12.replace("20240613", "20241313"), 'line 3: "20241313" is not a date'),
        (nem12_channel("Q1", "kVArh", 1), "no channel of active energy"),
        (green_button(({"uom": 169}, [1, 2])), "no interval readings of electricity"),
        (green_button(({"uom": 72}, ["x"])), "entry 1: a reading's start, duration or value"),
        (nem12_channel("B1", "kWh", 1), "has only export, where load is expected"),
        (PVGIS, "is PV power from PVGIS, not load"),
        (LOAD["workbook"][:-200], "is a workbook that is damaged"),
    ],
    ids=range(8),
)
def test_a_wrong_file_gets_its_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        load_power(write(content), "load", ZONE)


def test_pvgis_is_in_utc_and_watts(write):
    series = load_power(write(PVGIS), "pv", ZONE)
    assert (series.starts[0], series.values.tolist()) == (at("2020-06-13T00:00Z"), list(range(24)))


@pytest.mark.parametrize(("option", "year"), [("", 2023), ("#year=2019", 2019)])
def test_pvwatts_is_in_standard_time_also_in_summer(write, notes, option, year):
    series = load_power(f"{write(PVWATTS)}{option}", "pv", ZONE)
    assert (series.starts[0], series.values.tolist()) == (at(f"{year}-07-01T00:00+01:00"), list(range(24)))
    assert ("typical year" in notes()) == (not option)


def test_a_workbook_with_two_tables_asks_for_the_sheet(write):
    sheets = {
        name: [["Start", "kW"], *([at, kw] for at, _ in QUARTERS[:3])]
        for name, kw in [("A", 1), ("B", 1.234)]
    }
    path = write(workbook(**sheets))
    with pytest.raises(InputError, match=r"several sheets.*#sheet=A"):
        load_power(path, "load", ZONE)
    np.testing.assert_array_equal(load_power(f"{path}#sheet=B", "load", ZONE).values, [1.234] * 3)


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(write):
    data = io.BytesIO(LOAD["workbook"])
    with zipfile.ZipFile(data, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", bytes(workbooks.MAX_UNPACKED_BYTES))
    with pytest.raises(InputError, match="unpacks to more than the limit of 64 MB"):
        load_power(write(data.getvalue()), "load", ZONE)


def test_cells_far_to_the_right_count_against_the_limit(write, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_CELLS", 40_000)
    with pytest.raises(InputError, match="40,000 cells"):
        load_power(write(workbook(Wide=[{"XFD": 1}] * 3)), "load", ZONE)


def test_reading_text_does_not_import_the_workbook_library(write):
    program = (
        "import sys, controller.cli.read, controller.series.power as power;"
        "power.read_power(sys.argv[1], kind='load', timezone='UTC'); sys.exit('openpyxl' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program, write(LOAD["phases"])]).returncode == 0
