"""Seeded damage to files, and a run of every reader on the result.

`python -m tests.series.fuzzing COUNT [FILE...]` makes a longer run than the tests do.
"""

import io
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import structlog

from controller.inputs.errors import InputError
from controller.series.power import power_file
from controller.series.prices import parse_prices
from controller.series.sessions import session_file
from controller.series.source import PowerOptions, SeriesOptions, SessionOptions, Source
from tests.series.invented import LOAD, NEM12, PVGIS, PVWATTS, SESSIONS, ZONE

SEEDS = [
    each if isinstance(each, bytes) else each.encode()
    for each in (*LOAD.values(), *SESSIONS.values(), NEM12, PVGIS, PVWATTS)
]
_PIECES = [
    *(each.encode() for each in ',;"\n\t\0 -:./09²٣{}[]<>'),
    *b"null 0 -1 25 999 1e308 NaN 24:00 00:00 kWh 15min 1970-01-01 2024-10-27 2024-03-31 9999-12-31".split(),
    *(b"", b"\xff", b"9" * 30, b"[]", b"{}", b"2199-12-31", b"300", b"400"),
]


def damaged(data, rng):
    if data.startswith(b"PK") and rng.random() < 0.8:
        return _damaged_inside(data, rng)
    for _ in range(rng.randint(1, 3)):
        # Half of the damage goes to the start, where the header is.
        at = rng.randrange(min(len(data), rng.choice([300, len(data)])) + 1)
        rows = data.split(b"\n")
        row = rng.randrange(len(rows))
        token = re.compile(rb"[\w.:+-]+").search(data, at)
        match rng.randrange(7):
            case 0:
                data = data[: at + 1]
            case 1:
                data = b"\n".join(rows[:row] + rows[row + rng.randint(1, 30) :]) or b" "
            case 2:
                data = b"\n".join([*rows[:row], rng.choice(rows), *rows[row:]])
            case 3 if token:
                data = data.replace(token[0], rng.choice(_PIECES)) or b" "
            case 4 | 5 if token:
                data = data[: token.start()] + rng.choice(_PIECES) + data[token.end() :] or b" "
            case _:
                data = data[:at] + rng.choice(_PIECES) + data[at + rng.randrange(9) :] or b" "
    return data


def _damaged_inside(data, rng):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(result, "w") as new:
        target = rng.choice([name for name in old.namelist() if name.startswith("xl/")])
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), rng) if name == target else old.read(name))
    return result.getvalue()


def read_in_every_way(path):
    """Each reader must give a usable result or an `InputError`. Returns how many gave a result."""

    def source(options):
        return Source(path, options, site_zone=ZONE, remarks=[])

    results = 0
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        for read in (
            lambda: power_file(source(PowerOptions()), "load").series.values,
            lambda: power_file(source(PowerOptions(stamps="end")), "pv", 50).series.values,
            lambda: parse_prices(path.read_bytes(), source(SeriesOptions(unit="EUR/MWh"))).series.values,
            lambda: [
                each.departure - each.arrival for each in session_file(source(SessionOptions())).sessions
            ],
        ):
            with suppress(InputError):
                values = read()
                assert len(values) and np.isfinite(values).all()
                results += 1
    return results


def main(count, *files):
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    seeds = SEEDS + [Path(file).read_bytes() for file in files]
    crashes, slowest_s = 0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "damaged"
        for seed in range(int(count)):
            path.write_bytes(damaged(seeds[seed % len(seeds)], random.Random(seed)))
            started = time.process_time()
            try:
                read_in_every_way(path)
            except Exception:
                crashes += 1
                print(f"seed {seed}: {traceback.format_exc(-2)}", flush=True)
            slowest_s = max(slowest_s, time.process_time() - started)
    print(f"{count} files, {crashes} crashes; the slowest took {slowest_s:.2f} s of CPU for four readings")


if __name__ == "__main__":
    main(*sys.argv[1:])
