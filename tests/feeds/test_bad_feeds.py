"""Feeds whose files are bad, and providers that refuse or give the wrong thing."""

import gzip
import json
import os

import pytest
from structlog.testing import capture_logs

from controller.feeds.providers import credits_of
from controller.forecast.outlook import Forecaster
from controller.series.series import DAY_S, Series
from tests.feeds.rig import NOW, START, TOKEN, dynamic, table
from tests.forecast.sites import generator, make_site, site_text
from tests.series.test_prices import BOTH, FORMATS, GERMANY, OTHER, entsoe, entsoe_series, sequence

PRICE_FILE = '[tariff.dynamic]\nfile = "data.csv"'
LOAD_FILE = '[forecast.load]\nfile = "data.csv"'


@pytest.mark.parametrize(
    ("text", "content", "cause"),
    [
        (PRICE_FILE, "", "is empty"),
        (PRICE_FILE, None, "No such file"),
        (PRICE_FILE, '{"data": [', "not valid JSON"),
        (PRICE_FILE, table(1, 999_999), "999999 per kWh is beyond the limit of ±100"),
        (LOAD_FILE, "", "is empty"),
        (LOAD_FILE, table(1, 30_000, header="kW"), "30000 kW is beyond the limit of ±1000"),
    ],
    ids=range(6),
)
async def test_a_bad_file_is_an_alarm_until_it_is_mended_and_check_reports_it(
    rig, tmp_path, wattyard, text, content, cause
):
    if content is not None:
        (tmp_path / "data.csv").write_text(content)
    site = rig(text)
    [trouble] = site.feeds.troubles().values()
    assert cause in trouble
    (tmp_path / "site.toml").write_text(site_text(text))
    code, _, error = wattyard("check", tmp_path / "site.toml")
    assert (code, cause in error) == (2, True)

    (tmp_path / "data.csv").write_text(table(7, 7, header="EUR/kWh" if text == PRICE_FILE else "kW"))
    await site.after()
    assert await site.after() == {}
    outlook = site.forecaster.outlook(NOW, [NOW, NOW + 900])
    assert (outlook.buy_per_kwh if text == PRICE_FILE else outlook.load_kw)[0] == 7


def test_a_restart_on_an_emptied_file_keeps_its_last_prices(rig, tmp_path):
    (tmp_path / "data.csv").write_text(table(1, 2))
    rig(PRICE_FILE)
    (tmp_path / "data.csv").write_text("")
    restarted = rig(PRICE_FILE)
    assert (restarted.market, list(restarted.feeds.troubles())) == ([1, 2], ["prices"])


def test_a_pipe_in_place_of_the_file_does_not_hold_up_the_start(rig, tmp_path):
    os.mkfifo(tmp_path / "data.csv")
    assert "is a pipe" in rig(PRICE_FILE).feeds.troubles()["prices"]


def test_given_forecasts_are_trimmed_and_absurd_ones_ignored():
    forecaster = Forecaster(make_site())
    for day in range(100):
        forecaster.set_forecast("load", Series([NOW + day * DAY_S], [NOW + (day + 1) * DAY_S], [5]))
    last = NOW + 99 * DAY_S
    forecaster.set_forecast("load", Series([last], [last + 900], [1e300]))
    assert [forecaster.outlook(time, [time, time + 900]).load_kw[0] for time in (NOW, last)] == [0, 5]


@pytest.mark.parametrize("second", [{"extra": sequence(2)}, {"resolution": "PT15M"}])
async def test_exaas_auction_alone_does_not_replace_the_day_ahead_prices(server, rig, second):
    both = [entsoe_series(BOTH, area=GERMANY), entsoe_series(OTHER, area=GERMANY, **second)]
    server.answers = [(200, {}, entsoe(*both)), (200, {}, entsoe(both[1]))]
    site = rig(dynamic(server.url))
    assert await site.after() == {}
    assert "has only sequence 2" in (await site.after(1800))["prices"]
    assert site.market == [0.05, -0.02]

    wanted = rig(dynamic(server.url, 'series = "2"'))
    assert (await wanted.after(), set(wanted.market)) == ({}, {0.007})


async def test_energy_charts_is_credited_and_a_restricted_licence_is_logged_once(server, rig):
    terms = {"license_info": "For private and internal use only."}
    server.answers = [(200, {}, json.dumps(FORMATS["energy-charts"][0] | terms))]
    text = dynamic(server.url, 'provider = "energy-charts"\narea = "FI"')
    site = rig(text)
    with capture_logs() as logs:
        await site.after()
        await site.after(1800)
    [line] = [each for each in logs if "licence" in each]
    assert (line["log_level"], "internal use only" in line["licence"]) == ("warning", True)
    assert "Energy-Charts.info" in credits_of(make_site(text))[0]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (
            "<Ack><Reason><code>999</code><text>No data &amp; no more</text></Reason></Ack>",
            "No data & no more",
        ),
        ('{"error": true, "reason": "Latitude is out of range"}', "Latitude is out of range"),
        ('{"result": null, "message": {"code": 400, "text": "Bad plane"}}', "Bad plane"),
        (gzip.compress(b'{"detail": [{"loc": ["bzn"], "msg": "Unknown zone"}]}'), "Unknown zone"),
        (json.dumps({"message": f"Bad key {TOKEN}"}).replace("/", "\\/"), "Bad key …"),
        ("No route\r\n\x1b/k3y-in-the-url", "No route /…"),
        ("x" * 100_000, "x" * 200),
    ],
    ids=range(7),
)
async def test_an_error_names_the_servers_cause_but_no_secret(server, rig, body, cause):
    server.answers = [(400, {}, body)]
    site = rig(dynamic(server.url + "/k3y-in-the-url", 'token_secret = "FEED_TOKEN"'))
    assert await site.after() == {"prices": f'127.0.0.1: answered 400 Bad Request: "{cause}"'}


@pytest.mark.parametrize(
    ("headers", "body", "wait_s"),
    [
        ({"Retry-After": "7200"}, "", 7200),
        ({}, '{"response_status": {"message": "Your daily limit is used up."}}', DAY_S - 600),
    ],
)
async def test_a_wait_that_the_server_asked_for_outlasts_a_restart(server, rig, headers, body, wait_s):
    server.answers = [(429, headers, body)]
    await rig(dynamic(server.url)).after()
    restarted = rig(dynamic(server.url), NOW + 100)
    assert "answered 429" in (await restarted.after(wait_s - 101))["prices"]
    assert len(server.requests) == 1
    await restarted.after(1)
    assert len(server.requests) == 2


async def test_a_restart_tries_a_mended_token_at_once(server, rig):
    server.answers.insert(0, (401, {}, ""))
    await rig(dynamic(server.url)).after()
    assert await rig(dynamic(server.url), NOW + 10).after() == {}


@pytest.mark.parametrize(("roofs", "is_readable"), [(1, False), (2, True), (3, True)])
async def test_all_roofs_together_keep_within_solcasts_ten_requests_a_day(server, rig, roofs, is_readable):
    period = {"pv_estimate": 9, "period_end": "2025-06-01T12:00:00Z", "period": "PT1H"}
    server.answers = [(200, {}, json.dumps({"forecasts": [period]}) if is_readable else "?")]
    keys = f'url = "{server.url}", provider = "solcast", solcast_site = "a", token_secret = "FEED_TOKEN"'
    roof = generator("pv", forecast=keys)
    site = rig("".join(roof.replace('id = "pv"', f'id = "pv{n}"') for n in range(roofs)), START)
    for half_hour in range(48):
        await site.after(1800 if half_hour else 0)
    assert 6 <= len(server.requests) <= 10
