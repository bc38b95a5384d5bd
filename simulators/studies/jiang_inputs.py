"""The inputs of Jiang and Zhen's five cases."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from controller.forecast.power.weather_types import Weather, WeatherTypes
from controller.planning.arrays import Floats
from controller.planning.problem import Battery, Problem
from simulators.studies import weather
from simulators.studies.running import car, hourly, scenario

CARS = (
    *((6, 15.5, 27.5), (6.5, 17.5, 37.5), (6.5, 17, 37.5), (7, 16.5, 35), (7, 12.5, 27.5)),
    *((7.5, 15, 42.5), (7.5, 14, 27.5), (7.5, 17.5, 37.5), (8, 17.5, 35), (8, 18, 35)),
    *((8.5, 15, 25), (8.5, 10.5, 30), (8.5, 18.5, 40), (8.5, 18, 35), (9, 18.5, 35)),
    *((9, 17, 32.5), (9.5, 19.5, 40), (9.5, 19, 32.5), (10, 18.5, 27.5), (10, 20, 35)),
    *((10.5, 19.5, 37.5), (10.5, 18.5, 30), (10.5, 19, 32.5), (11, 18, 25), (11, 20, 32.5)),
    *((11.5, 19.5, 30), (11.5, 20.5, 27.5), (11.5, 17.5, 15), (12, 19, 22.5), (12, 17, 25)),
    *((12.5, 20.5, 20), (12.5, 20, 32.5), (13, 16, 30), (13.5, 20, 32.5), (14.5, 21.5, 30)),
    *((16, 21, 22.5), (17, 22.5, 17.5), (17.5, 21, 20), (18, 22.5, 30), (19.5, 23.5, 25)),
)
"""The paper's Table 1: the hours of arrival and departure, and the kWh asked for."""
WEEKEND = (11, 13, 15, 17, 19, 21, 22, 27, 29, 34)
LIMIT_KW, PV_KW, SLOT_MINUTES, SLOTS = 120, 80, 30, 48
_THREE_CARS_KW = 21
"""Chargers that are only on or off do not scale down, so a small lot gets at least this."""
PRICES = tuple(
    1.20 if hour in (8, 9, 10, 13, 14, 18, 19, 20) else 0.75 if 6 <= hour < 22 else 0.35 for hour in range(24)
)
TRAINING_DAYS, TEST_DAYS = weather.SUMMER[::2], weather.SUMMER[1::2]


@dataclass(frozen=True, slots=True)
class Case:
    """One of the paper's five cases, and its published cost in RMB."""

    name: str
    published_cost: float
    has_battery: bool = False
    has_pv: bool = False
    is_weekend: bool = False


ON_ARRIVAL = Case("1: charging on arrival", 1249.63)
SCHEDULED = Case("2: scheduled", 1215.31)
WITH_BATTERY = Case("3: with the battery", 1065.67, has_battery=True)
WITH_PV = Case("4: with battery and PV", 546.74, has_battery=True, has_pv=True)
AT_THE_WEEKEND = Case("5: at the weekend", -9.24, has_battery=True, has_pv=True, is_weekend=True)


def parking_lot(case: Case, day: int, every: int = 1) -> Problem:
    """Build a case's problem. With `every` above 1, keep 1/`every` of the cars and of each rating."""
    numbers = WEEKEND if case.is_weekend else range(1, len(CARS) + 1)
    chosen = {number: CARS[number - 1] for number in numbers[(3 % every) :: every]}
    battery = Battery(
        id="battery",
        energy_kwh=60 / every,
        min_kwh=60 / every,
        max_kwh=270 / every,
        max_charge_kw=20 / every,
        max_discharge_kw=20 / every,
        charge_efficiency=0.99,
        discharge_efficiency=0.99,
    )
    prices = hourly(PRICES, SLOTS, SLOT_MINUTES)
    return scenario(
        SLOT_MINUTES,
        prices,
        sell_per_kwh=prices / 5,
        generation_kw=hourly(pv_kw()[day], SLOTS, SLOT_MINUTES) / every * case.has_pv,
        import_limit_kw=max(LIMIT_KW / every, _THREE_CARS_KW),
        export_limit_kw=LIMIT_KW / every,
        batteries=[battery] * case.has_battery,
        vehicles=[
            car(
                f"car-{number}",
                arrives_h,
                leaves_h,
                energy_kwh=0,
                target_kwh=kwh,
                max_kwh=kwh,
                max_charge_kw=19.2,
            )
            for number, (arrives_h, leaves_h, kwh) in chosen.items()
        ],
    )


def pv_kw() -> Floats:
    return PV_KW * weather.greensboro().pv


def weather_of(day: int) -> Weather:
    """From the station's record of rain and cloud in daylight, and not from the PV."""
    year = weather.greensboro()
    is_light = year.pv[day] > 0
    if np.maximum(year.rain_mm[day, is_light], 0).sum() >= 1:
        return Weather.RAINY
    return Weather.SUNNY if year.opaque_cloud_tenths[day, is_light].mean() < 4 else Weather.CLOUDY


@cache
def forecaster() -> WeatherTypes:
    return WeatherTypes(pv_kw()[TRAINING_DAYS], [weather_of(day) for day in TRAINING_DAYS])


def sunny_day(seed: int) -> int:
    days = [day for day in TEST_DAYS if weather_of(day) == Weather.SUNNY]
    return days[seed % len(days)]


def believed(problem: Problem, slot: int, day: int, size: float) -> Problem:
    """Every car is known ahead, as the paper's regular cars are. PV is measured up to the present hour.

    `size` is the lot's share of the full-size PV.
    """
    hours = slot * SLOT_MINUTES // 60 + 1
    forecast_kw = hourly(forecaster().forecast_kw(weather_of(day), pv_kw()[day, :hours]), SLOTS, SLOT_MINUTES)
    return problem.model_copy(update={"generation_kw": tuple((size * forecast_kw[slot:]).tolist())})
