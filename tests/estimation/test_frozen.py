import pytest

from controller.devices.readings import MeterReading
from controller.estimation.frozen import FreezeCheck, check_frozen


def first_frozen(reading_at, own_at=lambda second: 0, seconds=range(600)):
    check = FreezeCheck()
    for second in seconds:
        if (check := check_frozen(check, second, reading_at(second), own_at(second), 1)).is_frozen:
            return second
    return None


def volts(second):
    return (230 + second % 7 / 10,) * 3


def test_a_meter_whose_voltage_stops_moving_is_frozen_within_seconds():
    assert first_frozen(lambda s: MeterReading(9, voltages_v=volts(min(s, 100)))) == 104


def test_an_outage_just_before_does_not_put_that_off():
    seconds = [*range(80), *range(95, 200)]
    assert first_frozen(lambda s: MeterReading(9, voltages_v=volts(min(s, 100))), seconds=seconds) == 104


def test_a_meter_whose_counter_stops_under_load_is_frozen():
    assert 104 <= first_frozen(lambda s: MeterReading(36, import_kwh=min(s, 100) / 100)) <= 106


def test_a_meter_that_never_shows_our_own_change_is_frozen():
    assert first_frozen(lambda s: MeterReading(9), lambda s: 11 * (s >= 100)) == 166


@pytest.mark.parametrize(
    "reading_at",
    [
        pytest.param(lambda s: MeterReading(9, voltages_v=(230, 230, 230)), id="steady and free of noise"),
        pytest.param(
            lambda s: MeterReading(min(s, 30), voltages_v=(230, 230, 230)), id="steady after a ramp"
        ),
        pytest.param(lambda s: MeterReading(9, voltages_v=volts(s // 60)), id="updates once a minute"),
        pytest.param(lambda s: MeterReading(3.6, import_kwh=s // 100 / 10), id="counts in tenths"),
        pytest.param(lambda s: MeterReading(36 * (s < 100), import_kwh=min(s, 100) / 100), id="no load left"),
    ],
)
def test_a_meter_that_is_only_quiet_is_not(reading_at):
    assert first_frozen(reading_at) is None
