"""Loads and bills for tests, and the manual's example tariffs."""

import json
import re
import tomllib
from datetime import datetime

import numpy as np

from controller.site.loading import load_site
from controller.tariff.bill import make_bill
from controller.tariff.grid_energy import GridEnergy
from controller.tariff.price_book import PriceBook
from tests.conftest import ROOT
from tests.sites import make_site, site_table, write_site


def example(heading, zone="UTC", **changes):
    """A site on the tariff under this heading of docs/tariffs.md, with other keys in its first charge."""
    page = (ROOT / "docs" / "tariffs.md").read_text()
    tariff = tomllib.loads(re.search(rf"### {re.escape(heading)}\n.*?```toml\n(.*?)```", page, re.S)[1])[
        "tariff"
    ]
    tariff["demand_charges"][0] |= changes
    return make_site(tariff=tariff, timezone=zone)


def load(site, first, last, steady_kw, peaks_kw=(), minutes=15):
    """A steady power, and for each local time in `peaks_kw` another power for `minutes`."""

    def time(text):
        return datetime.fromisoformat(text).replace(tzinfo=site.zone).timestamp()

    edges = np.arange(time(first), time(last) + 1, 900)
    grid_kw = np.full(len(edges) - 1, float(steady_kw))
    for text, power_kw in dict(peaks_kw).items():
        grid_kw[(edges[:-1] >= time(text)) & (edges[:-1] < time(text) + 60 * minutes)] = power_kw
    return GridEnergy.from_power(edges, grid_kw)


def billed(site, energy, **options):
    return make_bill(site, energy, *PriceBook(site).buy_sell(energy.edges)[:2], **options)


def by_month(bill, *kinds):
    found = dict.fromkeys((line.month for line in bill.lines), 0)
    for line in bill.lines:
        found[line.month] += line.amount * (not kinds or line.kind in kinds)
    return found


def urdb_site_file(folder, record, **keys):
    (folder / "rate.json").write_text(record if isinstance(record, str) else json.dumps(record))
    return write_site(folder, site_table() | {"tariff": {"currency": "USD", "urdb": "rate.json", **keys}})


def urdb_site(folder, record, **keys):
    return load_site(urdb_site_file(folder, record, **keys))
