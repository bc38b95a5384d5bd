import shutil

import pytest

from tests.backtest.garage import DAY, garage, write_sessions
from tests.sites import battery, write_site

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
