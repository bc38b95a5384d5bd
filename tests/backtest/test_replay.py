import pytest

from controller.series.series import DAY_S
from simulators.scenarios.replay import DriverMode, replay, with_v2g
from tests.backtest.garage import write_rows
from tests.sites import HOUR, NOON, car, chargers, make_site, scenario

SITE = make_site(chargers("A"), chargers("V", max_kw=10, max_discharge_kw=10))


def replayed(folder, *rows, drivers=DriverMode.STATED):
    rows = [
        (name, at, f"2026-06-09T{came}Z", f"2026-06-{left}Z", *rest) for name, at, came, left, *rest in rows
    ]
    return replay(SITE, [str(write_rows(folder, *rows))] * 2, NOON, NOON + DAY_S / 2, drivers, 0)


def test_a_need_is_capped_by_the_charger_and_a_car_is_followed_until_it_leaves(tmp_path):
    found = replayed(
        tmp_path, (1, "V", "12:00", "09T14:00", 30, "", ""), (2, "A", "23:00", "10T09:00", 30, "", "")
    )
    assert [each.need_kwh for each in found.visits] == [20, 30]
    assert found.end == NOON + 21 * HOUR


@pytest.mark.parametrize(
    ("drivers", "told"),
    [
        (DriverMode.STATED, [(20, NOON + 6 * HOUR), (None, None)]),
        (DriverMode.TRUTHFUL, [(5, NOON + 2 * HOUR), (6, NOON + 3 * HOUR)]),
    ],
)
def test_the_driver_mode_decides_what_the_controller_is_told(tmp_path, drivers, told):
    rows = (1, "A", "12:00", "09T14:00", 5, 20, "2026-06-09T18:00Z"), (2, "V", "13:00", "09T15:00", 6, "", "")
    visits = replayed(tmp_path, *rows, drivers=drivers).visits
    assert [(each.requested_kwh, each.stated_departure) for each in visits] == told


def test_a_car_takes_another_charger_or_is_turned_away(tmp_path):
    found = replayed(tmp_path, *((n, "A", f"12:0{n}", "09T14:00", 5, "", "") for n in range(3)))
    assert ([each.charger_id for each in found.visits], found.turned_away) == (["A", "V"], 1)


def test_a_share_of_the_drivers_at_two_way_chargers_consent():
    visits = [car(id_, 10, 1, after_s=n * HOUR) for n in range(200) for id_ in "AV"]
    consenting = [each for each in with_v2g(SITE, scenario(*visits), 30, 0).visits if each.discharge_allowed]
    assert len(consenting) == pytest.approx(60, abs=15)
    assert {each.charger_id for each in consenting} == {"V"}


def test_an_invented_battery_does_not_give_the_real_need_away():
    packs = [
        with_v2g(SITE, scenario(car("V", need, requested_kwh=50)), 100, 0).visits[0].pack for need in (5, 45)
    ]
    assert packs[0] == packs[1]
    assert 0 < packs[0].soc_percent < 80
