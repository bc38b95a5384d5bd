import json

from pytest import approx

from controller.clock import as_datetime
from controller.store.batch import Batch
from controller.store.records import Quarter
from controller.store.store import Database
from tests.sites import HOUR, NOON, site_table, write_site

RATCHET = {"demand_charges": [{"per_kw": 10, "ratchet": {"percent": 50}}], "fixed_charges": [{"amount": 7}]}


def write_load(folder, powers_kw, step_s=900):
    rows = [f"{as_datetime(NOON + step_s * n).isoformat()},{each}" for n, each in enumerate(powers_kw)]
    (path := folder / "load.csv").write_text("\n".join(["time,load_kw", *rows]))
    return path


def store(folder, *quarters):
    batch = Batch()
    batch.quarters = {each.start: each for each in quarters}
    with Database(folder, create=True) as database:
        database.save(batch)


def test_a_recorded_power_is_billed_line_by_line(wattyard, tmp_path):
    site = write_site(tmp_path, site_table(tariff=RATCHET | {"sell_per_kwh": 0.1}))
    load = write_load(tmp_path, [24, 12, -12, 6, 6, 6], step_s=300)
    (month,) = json.loads(wattyard("bill", site, "--load", load, "--json")[1])["months"]
    assert month["month"] == "2026-06"
    assert [month[key] for key in ("energy", "demand", "fixed", "total")] == approx([0.8, 120, 7, 127.8])
    assert [line["kind"] for line in month["lines"]] == ["bought", "sold", "demand", "fixed"]
    code, out, _ = wattyard("bill", site, "--load", load)
    assert not code
    assert "127.80 EUR" in out
    assert "readings cover 0.1 %" in out


def test_hourly_readings_on_a_quarter_hourly_charge_get_a_note(wattyard, tmp_path):
    site = write_site(tmp_path, site_table(tariff=RATCHET))
    assert "peaks may be higher" in wattyard("bill", site, "--load", write_load(tmp_path, [4, 5, 6], HOUR))[2]


def test_stored_months_before_the_first_day_count_for_a_ratchet(wattyard, tmp_path):
    site = write_site(tmp_path, site_table(tariff=RATCHET))
    store(tmp_path, Quarter(NOON - 200 * 24 * HOUR, 900, 10), Quarter(NOON, 900, 1))
    months = json.loads(wattyard("bill", site, "--state-dir", tmp_path, "--json")[1])["months"]
    assert [(each["month"], each["demand"]) for each in months] == [("2025-11", 400), ("2026-06", 200)]
    out = wattyard("bill", site, "--state-dir", tmp_path, "--from", "2026-06-01", "--json")[1]
    assert json.loads(out)["months"] == months[1:]


def test_a_dynamic_tariff_keeps_the_recorded_cost_and_needs_prices_for_a_file(wattyard, tmp_path):
    site = write_site(tmp_path, site_table(tariff={"dynamic": {}, "sell_per_kwh": 0.05}))
    store(tmp_path, Quarter(NOON, 900, 4, 1, 1.5), Quarter(NOON + 900, 900, 0, 2, -0.25))
    (month,) = json.loads(wattyard("bill", site, "--state-dir", tmp_path, "--json")[1])["months"]
    assert month["energy"] == approx(1.25)
    code, _, err = wattyard("bill", site, "--load", write_load(tmp_path, [1, 2, 3]))
    assert (code, err.startswith("--prices: is required")) == (2, True)


def test_days_without_readings_are_refused(wattyard, tmp_path):
    site, load = write_site(tmp_path, site_table()), write_load(tmp_path, [1, 2, 3])
    code, _, err = wattyard("bill", site, "--load", load, "--from", "2027-01-01")
    assert (code, "load.csv: has no readings" in err) == (2, True)
