"""Time and memory to read years of quarter-hours, and time to refuse what is too large.

python -m tests.benchmarks.tables

Each file is read in a process of its own. Time is CPU time; memory is the rise of the resident peak.
"""

import gzip
import json
import re
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.inputs.errors import InputError
from controller.series.prices import read_prices

ZONE = ZoneInfo("Europe/Berlin")
START = 1_420_070_400
YEARS = (1, 2, 5, 10)


def rows(years):
    count = round(years * 365.25) * 96
    return zip(
        range(START, START + 900 * count, 900),
        np.random.default_rng(1).normal(80, 50, count).round(2).tolist(),
        strict=True,
    )


def iso_table(years):
    return "start,EUR/MWh\n" + "".join(
        f"{datetime.fromtimestamp(time, UTC).isoformat()},{price}\n" for time, price in rows(years)
    )


def local_table(years):
    lines = [
        f"{datetime.fromtimestamp(time, ZONE):%d.%m.%Y %H:%M};{str(price).replace('.', ',')}\n"
        for time, price in rows(years)
    ]
    return "Zeit (CET/CEST);€/MWh\n" + "".join(reversed(lines))


def energy_charts(years):
    times, prices = zip(*rows(years), strict=True)
    return json.dumps({"unix_seconds": times, "price": prices, "unit": "EUR/MWh"})


def entsoe(years):
    points = [
        f"<Point><position>{n}</position><price.amount>{price}</price.amount></Point>"
        for n, (_, price) in enumerate(rows(years), 1)
    ]
    start, end = (
        datetime.fromtimestamp(time, UTC).isoformat() for time in (START, START + 900 * len(points))
    )
    return (
        "<Publication_MarketDocument><TimeSeries><price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period>"
        f"<timeInterval><start>{start}</start><end>{end}</end></timeInterval><resolution>PT15M</resolution>"
        f"{''.join(points)}</Period></TimeSeries></Publication_MarketDocument>"
    )


ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
REFUSED = {
    "65 MB": lambda: bytes(65_000_000),
    "2 million rows": lambda: b"2024-01-01,1\n" * 2_000_000,
    "gzip of 50 GB": lambda: gzip.compress(bytes(10_000_000)) * 5000,
    "XML entities of 1 TB": lambda: f'<!DOCTYPE a [<!ENTITY e0 "x">{ENTITIES}]><a>&e12;</a>'.encode(),
}


def peak_mb():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def read_one(path):
    before_mb, began = peak_mb(), time.process_time()
    try:
        count = len(read_prices(path).series)
    except InputError:
        count = 0
    print(json.dumps([count, f"{time.process_time() - began:.2f} s, {peak_mb() - before_mb:.0f} MB"]))


def measure(path, data, intervals):
    path.write_bytes(data)
    count, figures = json.loads(subprocess.check_output([sys.executable, "-m", __spec__.name, path]))
    assert count == intervals
    return figures


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "prices")
        print(f"| Years | {' | '.join(map(str, YEARS))} |")
        for make in (iso_table, local_table, energy_charts, entsoe):
            cells = [measure(path, make(years).encode(), round(years * 365.25) * 96) for years in YEARS]
            print(f"| {make.__name__} | {' | '.join(cells)} |")
        for name, make in REFUSED.items():
            print(f"Refused, {name}: {measure(path, make(), 0)}")


if __name__ == "__main__":
    read_one(Path(sys.argv[1])) if len(sys.argv) > 1 else main()
