"""Island operation in a grid outage: the batteries supply the site, or it has no power."""

from collections.abc import Sequence

from simulators.plant.units import BatteryUnit, GeneratorUnit

_CUT_OFF_PERCENT = 2.0
"""A battery's inverter stops supplying the site at this state of charge, to protect its cells."""


def carriers(batteries: Sequence[BatteryUnit]) -> list[BatteryUnit]:
    """The batteries that can supply the site. With none, the site has no power."""
    return [each for each in batteries if each.soc_percent > _CUT_OFF_PERCENT and each.limits_kw()[1] > 0]


def balance(
    demand_kw: float, batteries: Sequence[BatteryUnit], generators: Sequence[GeneratorUnit]
) -> dict[str, float]:
    """The power that each of these draws, by id, so that nothing is left for the grid.

    The batteries give what is missing, in proportion to their limits and even beyond them. They take a
    surplus up to their limits, and the generators are throttled by the rest.
    """
    offered_kw = sum(each.offered_kw for each in generators)
    surplus_kw = offered_kw - demand_kw
    limits_kw = [each.limits_kw()[0 if surplus_kw > 0 else 1] for each in batteries]
    stored_kw = min(surplus_kw, sum(limits_kw))
    share = max(0.0, 1 - (surplus_kw - stored_kw) / offered_kw) if offered_kw else 0.0
    powers_kw = {each.id: -each.offered_kw * share for each in generators}
    for battery, limit_kw in zip(batteries, limits_kw, strict=True):
        powers_kw[battery.id] = stored_kw * limit_kw / sum(limits_kw) if limit_kw else 0.0
    return powers_kw
