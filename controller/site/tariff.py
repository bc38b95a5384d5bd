"""What energy costs and earns."""

from typing import Any

from controller.inputs.schema import Model


class Tariff(Model):
    currency: str
    buy_per_kwh: float
    sell_per_kwh: float = 0
    driver_per_kwh: float = 0
    v2g_reward_per_kwh: float = 0
    demand_charge_per_kw: float = 0
    periods: tuple[dict[str, Any], ...] = ()
