"""Providers' layouts with known answers, where they lie beside the checkout."""

import json
from datetime import datetime

import numpy as np
import pytest

from controller.inputs.errors import InputError
from controller.series.prices import read_prices

AMBIGUOUS = {
    "workplace_year_0014.csv": ("the year 0014", {"century": "2000"}),
    "e_distribuzione_row_per_day.csv": ("has no unit", {"unit": "kWh"}),
    "omie_day_ahead.txt": ("several series", {"series": "español"}),
}


def price_facts(path, zone, options):
    series = read_prices(path, timezone=zone, **options).series
    return {
        "intervals": len(series),
        "first_start": series.starts[0],
        "minutes": np.median(series.ends - series.starts) / 60,
        "first_per_kwh": series.values[0],
        "mean_per_kwh": series.values.mean(),
    }


def as_numbers(facts, keys):
    return {
        key: datetime.fromisoformat(facts[key]).timestamp() - 1.6e9
        if isinstance(facts[key], str)
        else facts[key]
        for key in keys
    }


@pytest.mark.parametrize("number", range(29))
def test_exports_give_their_answer_or_name_what_is_unclear(shared, wattyard, number):
    folder = shared / "data/exports"
    case = json.loads((folder / "expected.json").read_text())[number]
    path, zone, answer = folder / case["file"], case["timezone"], case["answer"]
    cause, options = AMBIGUOUS.get(case["file"], (None, {}))
    if case["kind"] == "prices":
        if cause:
            with pytest.raises(InputError, match=cause):
                price_facts(path, zone, {})
        facts = price_facts(path, zone, options)
        facts["first_start"] -= 1.6e9
    else:
        flags = ["--kind", case["kind"], "--timezone", zone, "--json"]
        if cause:
            code, _, err = wattyard("read", str(path), *flags)
            assert (code, cause in err) == (2, True)
        suffix = "".join(f"#{name}={value}" for name, value in options.items())
        code, out, err = wattyard("read", f"{path}{suffix}", *flags)
        assert code == 0, err
        facts = json.loads(out)
    assert as_numbers(facts, answer) == pytest.approx(as_numbers(answer, answer), rel=0, abs=1e-6)
