from datetime import datetime

import pytest

from simulators.scenarios.invented import weather
from tests.sites import make_site, pv


@pytest.mark.parametrize(
    ("zone", "bright", "dark"), [("Europe/Amsterdam", 6, 12), ("Pacific/Auckland", 12, 6)]
)
def test_the_invented_sun_follows_the_season(zone, bright, dark):
    site = make_site(generators=[pv()], timezone=zone)

    def sunny_hours(month):
        start = datetime(2026, month, 20, tzinfo=site.zone).timestamp()
        return (weather(site, start, start + 86_400, 0)["pv"].values > 0.01).sum() / 12

    assert sunny_hours(bright) > 14 > 10 > sunny_hours(dark)
