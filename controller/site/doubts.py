"""Values that a site may truly have, but that are far more often in the wrong unit."""

import math
from collections.abc import Iterator

from controller.inputs.schema import Model
from controller.site.model import Site

_LINE_TO_LINE_V = (208, 380, 400, 415, 480)
_LARGE_CURRENCIES = ("EUR", "USD", "GBP", "CHF", "CAD", "AUD", "NZD")
_DEAREST_PER_KWH = 3


def doubts(site: Site) -> Iterator[str]:
    grid, tariff = site.grid, site.tariff
    if (volts := grid.phase_voltage_v) in _LINE_TO_LINE_V:
        yield (
            f"grid.phase_voltage_v: is line to neutral; if {volts:g} V is between lines, give "
            f"{volts / math.sqrt(3):.0f}, or currents will be higher than they are taken to be"
        )
    if grid.limit_a and grid.import_limit_kw > 2 * (fuse_kw := 3 * volts * grid.limit_a / 1000):
        yield (
            f"grid.import_limit_kw: {grid.import_limit_kw:g} kW is far above the {fuse_kw:.0f} kW "
            "that limit_a allows; is it in watts?"
        )

    tables: dict[str, Model] = {"drivers": site.drivers, "tariff": tariff}
    tables |= {f"batteries[{n}]": each for n, each in enumerate(site.batteries)}
    tables |= {f"tariff.periods[{n}]": each for n, each in enumerate(tariff.periods)}
    dearest = _DEAREST_PER_KWH if tariff.currency in _LARGE_CURRENCIES else math.inf
    for place, table in tables.items():
        for key, value in table:
            if key.endswith("_soc_percent") and 0 < value <= 1:
                yield f"{place}.{key}: is a percentage, not a fraction; is {100 * value:g} meant?"
            elif key.endswith("_per_kwh") and abs(value or 0) > dearest:
                yield f"{place}.{key}: {value:g} {tariff.currency} for a kWh; is it in cents, or for a MWh?"
