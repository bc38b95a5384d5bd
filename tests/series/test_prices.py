"""Each provider's format, in forms that its samples do not show, and the `prices` command."""

import json
from zoneinfo import ZoneInfo

import pytest

from controller.inputs.errors import InputError
from controller.series.prices import load_prices, read_prices
from tests.forecast.sites import at

T0, T1, T2 = (f"2025-06-01T0{hour}:00:00Z" for hour in range(3))
START = int(at(T0))


def entsoe_series(points, resolution="PT60M", curve="A03", area="10YNL----------L", extra=""):
    listed = "".join(
        f"<Point><position>{n}</position><price.amount>{price}</price.amount></Point>"
        for n, price in points.items()
    )
    return f"""<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID><currency_Unit.name>EUR</currency_Unit.name>
        <price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType>{extra}
        <Period><timeInterval><start>2025-06-01T00:00Z</start><end>2025-06-01T02:00Z</end></timeInterval>
        <resolution>{resolution}</resolution>{listed}</Period></TimeSeries>"""


def entsoe(*series):
    body = "<type>A44</type>" + "".join(series)
    return f'<Publication_MarketDocument xmlns="urn:any:7:0">{body}</Publication_MarketDocument>'


def sequence(number):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return f"<{tag}>{number}</{tag}>"


def tibber_home(*totals):
    entries = [
        {"total": total, "energy": 0.01, "startsAt": time, "currency": "SEK"}
        for total, time in zip(totals, (T0, T1), strict=True)
    ]
    return {"currentSubscription": {"priceInfo": {"current": entries[0], "today": entries, "tomorrow": []}}}


BOTH = {1: 50, 2: -20}
OTHER = {1: 7}
GERMANY = "10Y1001A1001A82H"
DANISH = {
    "total": 4,
    "records": [
        {
            "TimeUTC": time[:-1],
            "TimeDK": local,
            "PriceArea": area,
            "DayAheadPriceEUR": eur,
            "DayAheadPriceDKK": 7.5 * eur,
        }
        for time, local, price in [(T1, "2025-06-01T03:00:00", -20), (T0, "2025-06-01T02:00:00", 50)]
        for area, eur in [("DK1", 1), ("DK2", price)]
    ],
}
FORMATS = {
    "entsoe": (entsoe(entsoe_series(BOTH)), None, "EUR"),
    "entsoe, sent twice": (entsoe(entsoe_series(BOTH), entsoe_series(BOTH)), None, "EUR"),
    "entsoe, two sequences": (
        entsoe(entsoe_series(OTHER, extra=sequence(2)), entsoe_series(BOTH, extra=sequence(1))),
        None,
        "EUR",
    ),
    "entsoe, two resolutions": (entsoe(entsoe_series(OTHER, "PT15M"), entsoe_series(BOTH)), None, "EUR"),
    "entsoe, two areas": (
        entsoe(entsoe_series(OTHER), entsoe_series(BOTH, area="10YBE----------2")),
        "be",
        "EUR",
    ),
    "entsoe, with intraday": (
        entsoe(
            entsoe_series(OTHER, extra="<contract_MarketAgreement.type>A07</contract_MarketAgreement.type>"),
            entsoe_series(BOTH),
        ),
        None,
        "EUR",
    ),
    "entsoe table, eastern time": (
        '"MTU (EET/EEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"\n'
        + "".join(
            f'"01/06/2025 0{hour}:00:00 - 01/06/2025 0{hour + 1}:00:00",'
            f'"BZN|FI","Sequence Sequence {n}","{price}","9"\n'
            for hour, first in [(3, 50), (4, -20)]
            for n, price in [(2, 7), (1, first)]
        ),
        "FI",
        "EUR",
    ),
    "smard in english": (
        "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions;"
        "Denmark 1 [€/MWh] Original resolutions\n"
        "Jun 1, 2025 2:00 AM;Jun 1, 2025 3:00 AM;1,000.00;50.00\n"
        "Jun 1, 2025 3:00 AM;Jun 1, 2025 4:00 AM;-;-20.00\n",
        "denmark 1",
        "EUR",
    ),
    "nord pool": (
        {
            "currency": "NOK",
            "multiAreaEntries": [
                {"deliveryStart": T0, "deliveryEnd": T1, "entryPerArea": {"NO1": 1, "NO2": 50}},
                {"deliveryStart": T1, "deliveryEnd": T2, "entryPerArea": {"NO1": None, "NO2": -20}},
            ],
        },
        "NO2",
        "NOK",
    ),
    "awattar": (
        {
            "data": [
                {
                    "start_timestamp": (START + n * 3600) * 1000,
                    "end_timestamp": (START + n * 3600 + 3600) * 1000,
                    "marketprice": price,
                    "unit": "Eur/MWh",
                }
                for n, price in enumerate([50, -20])
            ],
            "url": "/de/v1/marketdata",
        },
        "DE",
        "EUR",
    ),
    "energy-charts": (
        {"unix_seconds": [START, START + 3600, START + 7200], "price": [50, -20, None], "unit": "EUR / MWh"},
        None,
        "EUR",
    ),
    "energy-charts, no unit": (
        {"unix_seconds": [START, START + 3600], "price": [50, -20], "unit": "No Unit"},
        None,
        "EUR",
    ),
    "entsoe, quarter-hours of the second auction on a day that has no other": (
        entsoe(
            entsoe_series(BOTH, area=GERMANY),
            entsoe_series(OTHER, "PT15M", area=GERMANY).replace("06-01", "06-02"),
        ),
        None,
        "EUR",
    ),
    "tibber, history as edges that reach into today": (
        {
            "data": {
                "viewer": {
                    "home": {
                        "currentSubscription": {
                            "priceInfoRange": {
                                "edges": [
                                    {"node": {"total": 0.05, "startsAt": T0}},
                                    {"node": {"total": 9, "startsAt": T1}},
                                ]
                            },
                            "priceInfo": {"today": [{"total": -0.02, "startsAt": T1, "currency": "NOK"}]},
                        }
                    }
                }
            }
        },
        None,
        "NOK",
    ),
    "octopus, a rate for either payment method": (
        {
            "results": [
                {"value_inc_vat": pence, "valid_from": start, "valid_to": end, "payment_method": method}
                for pence, start, end, method in [
                    (-2, T1, T2, "DIRECT_DEBIT"),
                    (9, T1, T2, "NON_DIRECT_DEBIT"),
                    (5, T0, T1, None),
                ]
            ]
        },
        "direct_debit",
        "GBP",
    ),
    "entsoe table, old layout with its area in the header": (
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"\n'
        '"01.06.2025 02:00 - 01.06.2025 03:00","50.00","EUR"\n'
        '"01.06.2025 03:00 - 01.06.2025 04:00","-20.00","EUR"\n'
        '"01.06.2025 04:00 - 01.06.2025 05:00","-",""\n',
        "DE-LU",
        "EUR",
    ),
    "smard in german": (
        "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh] Originalauflösungen;"
        "Belgien [€/MWh] Originalauflösungen\n"
        "01.06.2025 02:00;01.06.2025 03:00;50,00;1.000,00\n"
        "01.06.2025 03:00;01.06.2025 04:00;-20,00;-\n",
        "Deutschland/Luxemburg",
        "EUR",
    ),
    "energi data service as a table": (
        "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR\n"
        "2025-06-01 01:00;2025-06-01 03:00;DK1;-150,000000;-20,000000\n"
        "2025-06-01 01:00;2025-06-01 03:00;DK2;7,500000;1,000000\n"
        "2025-06-01 00:00;2025-06-01 02:00;DK1;375,000000;50,000000\n"
        "2025-06-01 00:00;2025-06-01 02:00;DK2;7,500000;1,000000\n",
        "DK1",
        "EUR",
    ),
    "tibber through node-red, with no currency": (
        {
            "payload": {
                "viewer": {
                    "homes": 2
                    * [
                        {
                            "currentSubscription": {
                                "priceInfo": {
                                    "today": [{"total": 0.05, "startsAt": "2025-06-01T02:00:00.000+02:00"}],
                                    "tomorrow": [{"total": -0.02, "startsAt": T1}],
                                }
                            }
                        }
                    ]
                }
            }
        },
        None,
        None,
    ),
    "energi data service": (DANISH, "DK2", "EUR"),
    "tibber": (
        {
            "data": {
                "viewer": {
                    "homes": [{"currentSubscription": None}, tibber_home(1, 2), tibber_home(0.05, -0.02)]
                }
            }
        },
        "home 2",
        "SEK",
    ),
    "octopus": (
        {
            "results": [
                {
                    "value_exc_vat": 1,
                    "value_inc_vat": pence if method == "DIRECT_DEBIT" else 9,
                    "valid_from": start,
                    "valid_to": end,
                    "payment_method": method,
                }
                for start, end, pence in [(T1, T2, -2), (T0, T1, 5)]
                for method in ("DIRECT_DEBIT", "NON_DIRECT_DEBIT")
            ]
        },
        "direct_debit",
        "GBP",
    ),
    "beside other numbers": (f"start,volume_mwh,spot_eur_per_mwh\n{T0},9,50\n{T1},9,-20\n", None, "EUR"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_price_format_is_read(write, name):
    content, series, currency = FORMATS[name]
    prices = read_prices(write(content if isinstance(content, str) else json.dumps(content)), series=series)
    assert prices.currency == currency
    assert prices.series.values.tolist() == [0.05, -0.02]
    assert (prices.series.starts.tolist(), prices.series.ends[-1]) == ([at(T0), at(T1)], at(T2))


@pytest.mark.parametrize(("curve", "count", "total"), [("A03", 8, 0.014), ("A01", 2, 0.003)])
def test_an_omitted_point_repeats_the_one_before_only_on_a_variable_curve(write, curve, count, total):
    series = read_prices(write(entsoe(entsoe_series({1: 1, 3: 2}, "PT15M", curve)))).series
    assert (len(series), series.values.sum()) == (count, pytest.approx(total))


@pytest.mark.parametrize(
    ("header", "currency", "per_kwh"),
    [
        ("price_eur_per_mwh", "EUR", 0.04),
        ("Preis (Cent/kWh)", None, 0.4),
        ("prix c€/kWh", "EUR", 0.4),
        ("øre/kWh", None, 0.4),
        ("Rate p/kWh", "GBP", 0.4),
        ("LMP $/MWh", None, 0.04),
        ("pricePerKwhNOK", "NOK", 40),
    ],
)
def test_the_unit_comes_from_the_header(write, header, currency, per_kwh):
    prices = read_prices(write(f"time,{header}\n{T0},40\n{T1},40\n"))
    assert (prices.currency, prices.series.values[0]) == (currency, per_kwh)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (f"time,price EUR\n{T0},0.2\n{T1},0.3\n", {}, "per kWh or per MWh"),
        (f"time,EUR/100 kWh\n{T0},20\n{T1},30\n", {}, "per kWh or per MWh"),
        (f"time,EUR/MWh\n{T0},20\n{T1},30\n", {"unit": "EUR/kWh"}, "disagree"),
        (f"time,price\n{T0},20\n{T1},30\n", {"unit": "EUR"}, "not a unit of price"),
        (json.dumps(DANISH), {}, 'several series: "DK1", "DK2".*series=DK1'),
        (entsoe(entsoe_series(BOTH)), {"series": "BE"}, 'no series "BE".*"NL"'),
        (entsoe(entsoe_series({3: 1})), {}, "TimeSeries 1: a point's position"),
        (entsoe(entsoe_series(BOTH, "PT1M").replace("<end>2025", "<end>2999")), {}, "1,000,000 intervals"),
        (entsoe(), {}, "no rows"),
        (entsoe(entsoe_series(BOTH))[:-9], {}, "not valid XML.*line 4"),
        (
            "<Acknowledgement_MarketDocument><Reason><text>No data</text></Reason>"
            "</Acknowledgement_MarketDocument>",
            {},
            'refusal.*"No data"',
        ),
        ('<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>', {}, "DOCTYPE"),
        ('{"unix_seconds": [1], "price": 5}', {}, "looks like energy charts JSON"),
        ('{"errors": [{"message": "invalid token"}], "data": null}', {}, 'refusal.*"invalid token"'),
        ('{"data": {"viewer": {"homes": []}}}', {}, "no home in it has a subscription"),
        ('{"multiAreaEntries": [], "currency": "EUR"}', {}, "no prices yet"),
        ('{"errors": "none"}', {}, "no list of entries"),
        ('{"data": [}', {}, "line 1, column 11: not valid JSON"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read_prices(write(content), **options)


def test_a_replay_takes_options_after_the_name_and_prefers_the_sites_currency(write):
    path, zone = write(json.dumps(DANISH), "dk#1.json"), ZoneInfo("UTC")
    assert load_prices(f"{path}#series=DK2", zone, "DKK").values[0] == 0.375
    assert load_prices(f"{path}#series=DK2,DayAheadPriceEUR,timezone=UTC", zone, "DKK").values[0] == 0.05
    with pytest.raises(InputError, match="#series=DK1 after the file's name"):
        load_prices(path, zone, "DKK")
    with pytest.raises(InputError, match='unknown option "serie"; did you mean "series"'):
        load_prices(f"{path}#serie=DK2", zone, "DKK")


def test_the_command_prints_json_that_it_can_read_back(write, wattyard):
    rates = [
        {"value_inc_vat": 21.672, "valid_from": T1, "valid_to": None},
        {"value_inc_vat": 5, "valid_from": T0, "valid_to": T1},
    ]
    code, out, _ = wattyard("prices", write(json.dumps({"results": rates})), "--json")
    assert code == 0
    assert json.loads(out) == {
        "currency": "GBP",
        "intervals": [
            {"start": "2025-06-01T00:00:00+00:00", "end": "2025-06-01T01:00:00+00:00", "per_kwh": 0.05},
            {"start": "2025-06-01T01:00:00+00:00", "end": None, "per_kwh": 0.21672},
        ],
    }
    assert wattyard("prices", write(out), "--json")[1] == out


def test_the_command_asks_for_flags_and_then_summarises(write, wattyard):
    path = write(
        "time;price\n01.06.2025 00:00;21,5\n01.06.2025 01:00;-3\n01.06.2025 02:00;\n01.06.2025 03:00;4\n"
    )
    code, out, err = wattyard("prices", path)
    assert (code, out) == (2, "")
    assert "--timezone" in err
    assert "--unit EUR/kWh or --unit EUR/MWh" in wattyard("prices", path, "--timezone", "Europe/Berlin")[2]
    assert "Europe/Berlin" in wattyard("prices", path, "--timezone", "Europe/Berln")[2]
    code, out, _ = wattyard("prices", path, "--timezone", "Europe/Berlin", "--unit", "ct/kWh")
    assert code == 0
    assert "3 intervals of 60 minutes, from 2025-06-01 00:00+02:00" in out
    assert "No price from 2025-06-01 02:00+02:00" in out


def test_the_command_gives_the_providers_credit(write, wattyard):
    answer = FORMATS["energy-charts"][0] | {"license_info": "CC BY 4.0 from somewhere"}
    assert "Energy-Charts.info; CC BY 4.0 from somewhere" in wattyard("prices", write(json.dumps(answer)))[1]


def test_preliminary_prices_from_nord_pool_are_read_with_a_remark(write, notes):
    answer = FORMATS["nord pool"][0] | {"areaStates": [{"state": "Preliminary", "areas": ["NO2"]}]}
    assert len(read_prices(write(json.dumps(answer)), series="NO2").series) == 2
    assert "preliminary" in notes()


def test_a_replay_refuses_a_price_that_no_market_has(write):
    with pytest.raises(InputError, match=r"at 2025-06-01T01:00.*999 per kWh is beyond the limit of ±100"):
        load_prices(write(f"time,EUR/kWh\n{T0},1\n{T1},999\n"), ZoneInfo("UTC"), "EUR")
