"""Devices that report late must not make a right meter look reversed."""

from controller.devices.readings import (
    BatteryReading,
    ChargerReading,
    ChargerState,
    MeterReading,
    Pace,
    Readings,
    Setpoints,
)
from controller.estimation.meter import MeterCheck, check_meter, own_power
from tests.sites import battery, chargers, make_site


def test_a_battery_that_starts_before_a_slow_charger_explains_export():
    site, check = make_site(chargers("A", max_a=32), batteries=[battery()]), MeterCheck()
    # The battery follows at once. The car has not started, and its slow charger counts at its setpoint.
    step = Setpoints(batteries_kw={"battery": -7}, chargers_kw={"A": 14})
    cycles = [(2.0, 0.0, Setpoints()), (-5.0, 0.0, step), (-5.0, -7.0, step)]
    for tick, (grid_kw, battery_kw, setpoints) in enumerate(cycles):
        readings = Readings(
            batteries={"battery": BatteryReading(battery_kw, 50)},
            chargers={"A": ChargerReading(ChargerState.PLUGGED_IN, 0.0)},
            ages_s={"battery": 1.8},
            paces={"A": Pace(report_s=5)},
        )
        own = own_power(site, "grid", readings, setpoints)
        result = check_meter(site, "grid", check, MeterReading(grid_kw), own, tick, 1)
        check = result.memory
        assert (result.reading.power_kw, result.findings) == (grid_kw, [])
