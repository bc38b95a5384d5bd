"""The site's meters, generators, batteries, circuits and chargers, as the site file gives them."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from controller.inputs.schema import Model
from controller.site.connection import Connection
from controller.site.forecasts import GeneratorForecast
from controller.wiring import Wiring

IEC_61851_MIN_A = 6.0


def _printable(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError(f"{text!r} has a control character, or a space at one end")
    return text


def _wiring(text: str) -> str:
    Wiring.parse(text)
    return text


Id = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_printable)]
Positive = Annotated[float, Field(gt=0, le=1e6, strict=True)]
NotNegative = Annotated[float, Field(ge=0, le=1e6, strict=True)]
Percent = Annotated[float, Field(ge=0, le=100, strict=True)]
Efficiency = Annotated[float, Field(ge=0.5, le=1, strict=True)]


class Meter(Connection):
    lag_s: Annotated[float, Field(ge=0, le=60)] = 0
    """How old its values are when it gives them."""


class Generator(Connection):
    id: Id
    kind: Literal["pv", "wind"]
    rated_kw: Positive
    failsafe_kw: NotNegative | None = None
    """Its ceiling while the controller is away; by default its share of the export limit."""
    forecast: GeneratorForecast = GeneratorForecast()


class Battery(Connection):
    id: Id
    capacity_kwh: Positive
    max_charge_kw: NotNegative
    max_discharge_kw: NotNegative
    min_soc_percent: Percent = 10
    max_soc_percent: Percent = 95
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    wear_per_kwh: NotNegative = 0
    ramp_kw_per_minute: Positive | None = None

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if self.min_soc_percent >= self.max_soc_percent:
            raise ValueError("min_soc_percent must be below max_soc_percent")
        return self


class Circuit(Model):
    id: Id
    parent: Id | None = None
    limit_a: Positive
    meter: Meter | None = None
    """Needed only where the circuit also feeds loads that are not chargers."""
    reserve_a: NotNegative = 0
    """What those loads are taken to draw on each line while no meter tells, besides any on circuits below."""


@dataclass(frozen=True, slots=True)
class Charger:
    """One charger, with its ratings in kW."""

    id: str
    connection: Connection
    circuit: str | None
    wiring: Wiring
    kw_per_a: float
    is_dc: bool
    """A DC charger loads its lines evenly; on AC the car chooses how many phases it uses."""
    min_kw: float
    max_kw: float
    step_kw: float
    max_discharge_kw: float
    failsafe_kw: float
    interruptible: bool

    def round_down(self, power_kw: float) -> float:
        """The largest setpoint that the charger accepts, no further from zero than `power_kw`."""
        size = min(abs(power_kw), self.max_kw if power_kw > 0 else self.max_discharge_kw)
        if size < self.min_kw - 1e-6:
            return 0.0
        if self.step_kw and size < self.max_kw - 1e-6:
            size = self.min_kw + math.floor((size - self.min_kw) / self.step_kw + 1e-6) * self.step_kw
        return math.copysign(max(size, self.min_kw), power_kw) + 0.0


class ChargerGroup(Connection):
    """Chargers that differ only in their ids. AC chargers are rated in amperes, DC chargers in kW."""

    ids: Annotated[tuple[Id, ...], Field(min_length=1)]
    circuit: Id | None = None
    wiring: Annotated[str, AfterValidator(_wiring)] = "L1-L2-L3"
    min_a: NotNegative | None = None
    max_a: Positive | None = None
    step_a: Positive | None = None
    min_kw: NotNegative | None = None
    max_kw: Positive | None = None
    max_discharge_kw: NotNegative = 0
    failsafe_kw: NotNegative = 0
    interruptible: bool = True

    @model_validator(mode="after")
    def _is_rated_one_way(self) -> Self:
        if (self.max_a is None) == (self.max_kw is None):
            raise ValueError("give either max_a (an AC charger) or max_kw (a DC charger)")
        if self.max_a is None and (self.min_a is not None or self.step_a is not None):
            raise ValueError("min_a and step_a go with max_a; with max_kw, use min_kw")
        if self.max_a is not None and self.min_kw is not None:
            raise ValueError("min_kw goes with max_kw; with max_a, use min_a")
        if self.max_a is not None and self._min_a > self.max_a:
            raise ValueError(f"min_a ({self._min_a:g}) is above max_a ({self.max_a:g})")
        if self.max_kw is not None and (self.min_kw or 0) > self.max_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        return self

    @property
    def _min_a(self) -> float:
        return IEC_61851_MIN_A if self.min_a is None else self.min_a

    def chargers(self, phase_voltage_v: float) -> list[Charger]:
        wiring = Wiring.parse(self.wiring)
        kw_per_a = wiring.kw_per_a(phase_voltage_v)
        return [
            Charger(
                id=charger_id,
                connection=self,
                circuit=self.circuit,
                wiring=wiring,
                kw_per_a=kw_per_a,
                is_dc=self.max_a is None,
                min_kw=self._min_a * kw_per_a if self.max_a else self.min_kw or 0.0,
                max_kw=self.max_a * kw_per_a if self.max_a else self.max_kw or 0.0,
                step_kw=(self.step_a or 0) * kw_per_a,
                max_discharge_kw=self.max_discharge_kw,
                failsafe_kw=self.failsafe_kw,
                interruptible=self.interruptible,
            )
            for charger_id in self.ids
        ]
