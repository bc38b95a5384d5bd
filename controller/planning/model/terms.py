"""The terms that a strategy can put in its objective, in money. Each names the constraint that it needs."""

from typing import Any

from controller.planning.model.variables import Model, grid


def energy_cost(m: Model) -> Any:
    return sum(
        m.slot_hours[t] * (m.buy_per_kwh[t] * m.bought[t] - m.sell_per_kwh[t] * m.sold[t]) for t in m.slots
    )


def rising_price(m: Model) -> Any:
    """Needs `price_bands`."""
    return sum(m.slot_hours[m.band_slot[b]] * m.band_per_kwh[b] * m.band[b] for b in m.bands)


def demand_charge(m: Model) -> Any:
    """Needs `metered_peak`."""
    return sum(m.demand_charge_per_kw * m.new_peak[month] for month in m.months)


def wear(m: Model) -> Any:
    return sum(m.hours[k] * m.wear_per_kwh[m.store[k]] * m.discharge[k] for k in m.two_way_cells)


def compensation(m: Model) -> Any:
    return sum(m.hours[k] * m.compensation_per_kwh[m.store[k]] * m.discharge[k] for k in m.two_way_cells)


def energy_left(m: Model) -> Any:
    return -sum(m.value_per_kwh[s] * m.energy[m.last_leg[s]] for s in m.stores)


def priced_shortfall(m: Model) -> Any:
    """Needs `targets`."""
    return sum(m.missing_per_kwh[j] * m.missing[j] for j in m.tranches)


def missed_milestones(m: Model) -> Any:
    """Needs `milestones`."""
    return sum(m.milestone_per_kwh[n] * m.behind[n] for n in m.milestones)


def few_pauses(m: Model) -> Any:
    """Needs `pauses`."""
    paused = sum(m.hours[k] * m.switch_per_kwh[k] * m.paused[k] for k in m.charging_cells)
    started = sum(m.hours[k] * m.switch_per_kwh[k] * m.charge[k] for k in m.starting_cells)
    return paused + started - sum(m.hours[k] * m.switch_per_kwh[k] * m.bridged[k] for k in m.bridging_cells)


def battery_transfer(m: Model) -> Any:
    """Needs `transfers`."""
    return sum(m.slot_hours[t] * m.transfer_per_kwh * m.from_batteries[t] for t in m.paired_slots)


def no_transfer(m: Model) -> Any:
    """Where it costs the same, no battery charges while another store discharges. Needs `transfers`."""
    from_batteries = sum(m.slot_hours[t] * m.from_batteries[t] for t in m.paired_slots)
    return (
        2 * m.tie_per_kwh * (from_batteries + sum(m.slot_hours[t] * m.from_cars[t] for t in m.transfer_slots))
    )


def sooner(m: Model) -> Any:
    """A tie-break: charge early, and first the car that leaves first."""
    return sum(m.hours[k] * m.tie_per_kwh * m.lateness[k] * m.charge[k] for k in m.cells)


def no_waste(m: Model) -> Any:
    """Where it costs the same: export before curtailing, and leave a store alone before cycling it."""
    cycled = sum(m.hours[k] * m.discharge[k] for k in m.two_way_cells)
    return m.tie_per_kwh * (2 * cycled + sum(m.slot_hours[t] * grid(m, t) for t in m.slots))


def overload(m: Model) -> Any:
    return sum(m.slot_hours[t] * m.overload_weight * m.overload[t] for t in m.overloaded_slots)


def ramp_excess(m: Model) -> Any:
    """A battery's ramp is the harder of the two, since the device enforces it."""
    stores = sum(m.store_jump[k] for k in m.ramped_cells)
    return m.ramp_weight * (2 * stores + sum(m.grid_jump[t] for t in m.ramped_slots))


def firm_shortfall(m: Model) -> Any:
    """Needs `targets`."""
    return sum(m.missing_weight[j] * m.missing[j] for j in m.tranches) + m.unfairness_weight * m.worst_share


LIMITS = (overload, ramp_excess)
"""The priorities that go with `PHYSICS`."""
