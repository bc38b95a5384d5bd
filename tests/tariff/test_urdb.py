import pytest

from controller.inputs.errors import InputError
from controller.site.plausibility import plausibility_warnings
from tests.tariff.rig import billed, by_month, load, urdb_site

ALWAYS, EVENINGS = [[0] * 24] * 12, [[0] * 16 + [1] * 5 + [0] * 3] * 12
RECORD = {
    "energyratestructure": [[{"rate": 0.08, "adj": 0.02, "unit": "kWh"}], [{"rate": 0.3}]],
    "energyweekdayschedule": EVENINGS,
    "energyweekendschedule": ALWAYS,
    "flatdemandstructure": [[{"rate": 10}]],
    "flatdemandmonths": [0] * 12,
    "fixedchargefirstmeter": 2,
    "fixedchargeunits": "$/day",
}
JULY = "2018-07-01", "2018-08-01"
JULY_AT_10_KW = 10 * (110 * 0.3 + 634 * 0.1) + 100 + 62


@pytest.mark.parametrize(
    ("file", "amount"), [("sce-tou-8-option-d.json", 22_963.35), ("sdge-al-tou.json", 30_745.816)]
)
def test_a_downloaded_record_gives_the_bill_of_pysam(shared, tmp_path, file, amount):
    site = urdb_site(tmp_path, (shared / "data/urdb" / file).read_text())
    energy = load(site, *JULY, 100, {"2018-07-02 10:00": 300, "2018-07-02 17:00": 200})
    assert billed(site, energy).amount() == pytest.approx(amount, abs=0.005)
    assert any("demandreactivepowercharge" in each for each in plausibility_warnings(site))


def test_a_record_may_be_wrapped_or_spelt_as_in_the_bulk_download(tmp_path):
    bulk = {key.replace("schedule", "Sched"): value for key, value in RECORD.items()}
    bulk["energyRateStrux"] = [{"energyRateTiers": each} for each in bulk.pop("energyratestructure")]
    for record in (RECORD, {"items": [RECORD]}, [bulk], RECORD | {"demandratchetpercentage": [0] * 12}):
        site = urdb_site(tmp_path, record)
        assert billed(site, load(site, *JULY, 10)).amount() == pytest.approx(JULY_AT_10_KW)


def test_a_holiday_is_priced_like_a_weekend(tmp_path):
    site = urdb_site(tmp_path, RECORD, holiday_region="US")
    assert billed(site, load(site, *JULY, 10)).amount() == pytest.approx(JULY_AT_10_KW - 50 * 0.2)


def test_a_ratchet_looks_at_its_flagged_months_across_a_change_of_season(tmp_path):
    seasons = {
        "flatdemandstructure": [[{"rate": 10}], [{"rate": 20}]],
        "flatdemandmonths": [0] * 6 + [1, 1] + [0] * 4,
    }
    ratchet = {"lookbackpercent": 0.8, "lookbackmonths": [month == 8 for month in range(1, 13)]}
    site = urdb_site(tmp_path, RECORD | seasons | ratchet)
    energy = load(site, "2018-07-01", "2018-10-01", 10, {"2018-07-02 10:00": 300, "2018-08-02 10:00": 50})
    assert list(by_month(billed(site, energy), "demand").values()) == pytest.approx([6_000, 1_000, 400])


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (RECORD | {"coincidentratestructure": [[{"rate": 3}]]}, "coincidentratestructure: is not modelled"),
        (RECORD | {"demandRatchetPercentage": [0.5] * 12}, "demandratchetpercentage: is not modelled"),
        (RECORD | {"fueladjustmentsmonthly": [0.01] * 12}, "fueladjustmentsmonthly: is not modelled"),
        (RECORD | {"flatDemandUnits": "kVA"}, "flatdemandunit: the unit 'kVA'"),
        (RECORD | {"energyratestructure": [[{"rate": 1, "unit": "kWh/kW"}]] * 2}, "the unit 'kWh/kW'"),
        (RECORD | {"mincharge": 9, "minchargeunits": "$/year"}, "minchargeunits: a minimum for the year"),
        (RECORD | {"demandwindow": 5}, "demandwindow: should be 15, 30 or 60"),
        (RECORD | {"flatdemandmonths": [1] * 12}, "flatdemandmonths: names period 1"),
        (RECORD | {"demandratestructure": [[{"rate": 1}]]}, "demandweekdayschedule: is required"),
        (RECORD | {"flatdemandstructure": [[{"rate": 1}, {"rate": 2}]]}, "needs a max"),
        (RECORD | {"lookbackpercent": 0.8}, "needs lookbackrange or lookbackmonths"),
        ({"items": [RECORD, RECORD]}, "holds 2 records"),
        ({"error": "no key"}, "energyratestructure: is required"),
        ("<html>", "line 1, column 1: not JSON"),
    ],
)
def test_what_is_not_modelled_or_wrong_is_refused_by_name(tmp_path, record, message):
    with pytest.raises(InputError, match=f"rate.json: .*{message}"):
        urdb_site(tmp_path, record)


def test_a_price_beside_the_record_is_refused(tmp_path):
    with pytest.raises(InputError, match="takes the place of demand_charge_per_kw"):
        urdb_site(tmp_path, RECORD, demand_charge_per_kw=3)
