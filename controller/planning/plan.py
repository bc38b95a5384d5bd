"""The planner's output: a Plan, with its status and costs. docs/problem-format.md describes each field."""

from datetime import datetime
from enum import StrEnum

from pydantic import Field

from controller.inputs.schema import Model


class Status(StrEnum):
    """How good a plan is known to be. It is safe to follow whichever this is."""

    OPTIMAL = "optimal"
    """Proved to be within the solver's tolerance of the best."""
    FEASIBLE = "feasible"
    """The search ended without that proof."""
    TIME_LIMIT = "time_limit"
    """The best that was found before the deadline."""


class Costs(Model):
    """The parts of a plan's cost. `sold` is income."""

    bought: float = 0
    sold: float = 0
    wear: float = 0
    compensation: float = 0
    demand_charge: float = 0

    @property
    def total(self) -> float:
        return self.bought - self.sold + self.wear + self.compensation + self.demand_charge

    @property
    def turnover(self) -> float:
        """All parts added without their signs. Gaps are shares of it, since the total can be near zero."""
        return abs(self.bought) + abs(self.sold) + self.wear + self.compensation + self.demand_charge


class Plan(Model):
    """The planned power of the grid, each car and each battery, with the cost.

    Every series holds the average over each slot. The first value covers what was left of the first slot.
    """

    status: Status
    cost: float
    gap: float | None = None
    """How far from the best it may be, as a share of turnover; None where no bound is known."""
    solve_time_s: float = 0
    strategy: str = "cost"
    costs: Costs = Costs()

    start: datetime
    slot_minutes: int
    elapsed_s: float = 0

    grid_kw: tuple[float, ...]
    curtailed_kw: tuple[float, ...]
    power_kw: dict[str, tuple[float, ...]]
    shortfall_kwh: dict[str, float]

    peak_kw: float = 0
    """The running month's highest quarter-hour if the plan is followed, or the expected peak if higher."""
    next_peak_kw: float = 0
    """The same after the problem's `month_end`."""
    overload_kw: float = 0
    """The most by which other load exceeds the import limit, after all that can be done."""
    ramp_excess_kw: float = 0
    """The most by which a change of power exceeds its ramp limit, after all that can be done."""
    stays: dict[str, tuple[datetime, datetime]] = Field(default_factory=dict)
    """Each car's arrival and departure."""

    def slot_at(self, time: float) -> int | None:
        """The slot that holds `time`, in seconds since 1970; None outside the horizon."""
        slot = int((time - self.start.timestamp()) // (self.slot_minutes * 60))
        return slot if 0 <= slot < len(self.grid_kw) else None

    def power_at(self, store_id: str, time: float) -> float | None:
        """The power to set on a charger or battery at `time`; None where the plan does not say.

        It is above the slot's average for a car that is there for only part of the slot.
        """
        slot = self.slot_at(time)
        if slot is None or store_id not in self.power_kw:
            return None
        average_kw = self.power_kw[store_id][slot]
        if store_id not in self.stays:
            return average_kw
        arrival, departure = (each.timestamp() for each in self.stays[store_id])
        if not arrival <= time < departure:
            return 0.0
        start, slot_s = self.start.timestamp(), self.slot_minutes * 60
        begins, ends = start + max(slot * slot_s, self.elapsed_s), start + (slot + 1) * slot_s
        present_s = min(ends, departure) - max(begins, arrival)
        return average_kw * ((ends - begins) / present_s) if present_s > 0 else 0.0
