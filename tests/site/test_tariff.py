import pytest

from controller.inputs.errors import InputError
from controller.site.forecasts import forecast_problems
from tests.forecast.sites import generator, make_site

PERIOD = "[[tariff.periods]]\nbuy_per_kwh = 1\n"
DYNAMIC = "[tariff.dynamic]\n"
TOKEN = "a1b2c3d4-0000-1111-2222-333344445555"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PERIOD + 'days = "weekday"', r'periods\[0\].days: unknown day.*did you mean "weekdays"'),
        (PERIOD + 'from = "25:00"', r"periods\[0\].from: should be a time"),
        (PERIOD + "to = 7", r"periods\[0\].to: should be a time"),
        (PERIOD + 'from = "07:00"\nto = "07:00"', "leave no time"),
        (PERIOD + "months = [13]", r"months\[0\]"),
        (PERIOD + 'first_day = "15-06"', "month and day"),
        (PERIOD + 'days = "holidays"', "no holiday_region"),
        (PERIOD + "buy_fee_per_kwh = 1", r"needs \[tariff.dynamic\]"),
        ('[[tariff.periods]]\ndays = "mon"', "sets no price"),
        ('holiday_region = "Atlantis"', "no holidays are known"),
        ('holidays = ["soon"]', r"holidays\[0\]"),
        ("demand_charge_per_kw = -1", "demand_charge_per_kw"),
        (DYNAMIC + 'file = "a"\nurl = "http://localhost"', "either file"),
        (DYNAMIC + 'file = "a"\npoll_minutes = 10', "go with url"),
        (DYNAMIC + 'unit = "EUR/MWh"', "unit goes with file or url"),
        (DYNAMIC + 'provider = "entsoe"\narea = "NL"', "needs a token"),
        (DYNAMIC + 'provider = "entsoe"\narea = "DE_LU"\ntoken_secret = "T"', 'did you mean "DE-LU"'),
        (DYNAMIC + 'provider = "awattar"', "provider and area go together"),
        (DYNAMIC + "buy = { fee = 1 }", "buy.fee: unknown key"),
        (DYNAMIC + f'url = "ftp://localhost/{TOKEN}"', "should be a web address"),
        (DYNAMIC + f'url = "http://localhost"\ntoken_secret = "{TOKEN}"', "not the token itself"),
        ("[forecast]\nlatitude = 52", "go together"),
        (generator("wind", forecast="power_curve = [[5, 1], [4, 2]]"), "must rise"),
    ],
)
def test_a_mistake_in_the_tariff_is_named(text, message):
    with pytest.raises(InputError, match=message) as caught:
        make_site(text)
    assert TOKEN not in str(caught.value)


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("wind", "tilt_deg = 5", 'tilt_deg: is for kind = "pv"'),
        ("wind", "hub_height_m = 40", "need a file, url or provider"),
        ("wind", 'provider = "forecast-solar"', "only PV"),
        ("pv", 'provider = "open-meteo"', "needs latitude"),
    ],
)
def test_forecast_keys_that_could_have_no_effect_are_refused(kind, keys, message):
    assert message in "\n".join(forecast_problems(make_site(generator(kind, forecast=keys))))
