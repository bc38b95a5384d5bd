import shutil

import pytest

from simulators.backtest.comparison import UNCONTROLLED, Comparison, run
from simulators.report.backtest import write_report
from tests.backtest.garage import DAY, garage, write_sessions
from tests.sites import HOUR, battery, car, make_site, scenario, write_site

NAME = "<b>Bob's</b> </script> & co"


def test_the_report_draws_without_a_network_and_names_stay_text(wattyard, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    (tmp_path / "more").mkdir()
    site, report = write_site(tmp_path, garage(name=NAME)), tmp_path / "report.html"
    other = write_site(tmp_path / "more", garage(batteries=[battery(id=NAME)]))
    options = "--strategy", "hindsight", "--against", other, "--report", report
    assert wattyard("backtest", site, "--sessions", write_sessions(tmp_path), *DAY, *options)[0] == 0

    with playwright.sync_playwright() as driver:
        page, trouble = driver.chromium.launch(executable_path=chromium).new_page(), []
        page.on("pageerror", trouble.append)
        page.on("request", lambda request: request.url == report.as_uri() or trouble.append(request.url))
        page.goto(report.as_uri())
        page.wait_for_function(
            "[...document.querySelectorAll('.chart')].every(c => c.querySelector('.legend'))"
        )
        text, captions = page.inner_text("main"), page.locator("figcaption").all_inner_texts()
        assert page.inner_text("h1") == f"{NAME}: back-test"
        assert f"{NAME}, {other}" in page.locator(".legendtext").all_text_contents()
    assert not trouble
    assert {"Cost by part", "Grid power", "Prices", "State of charge"} <= set(captions)
    assert "100 kWh of battery instead of 0), the site earns" in text


@pytest.mark.parametrize(("limit_kw", "is_said"), [(25, True), (100, False)])
def test_the_report_says_when_its_baseline_exceeds_the_connection(tmp_path, limit_kw, is_said):
    site = make_site(grid={"import_limit_kw": limit_kw})
    day = scenario(*(car(charger_id, 10, 1) for charger_id in "ABC"), seconds=HOUR)
    runs = [run(name, name, site, day) for name in ("least-laxity", UNCONTROLLED)]
    write_report(tmp_path / "report.html", Comparison(runs), "")
    text = (tmp_path / "report.html").read_text()
    assert ("more than the connection of 25 kW, so the site could not really run" in text) == is_said
    assert ("could not really run" in text) == is_said
