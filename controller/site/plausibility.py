"""Warnings about a site file that is valid but probably not as meant. `check` and `run` show them."""

import math
from collections.abc import Iterator

from controller.inputs.schema import Model
from controller.series.currencies import units_per_eur
from controller.site.model import Site
from controller.site.tariff import Dynamic, Markup

_LINE_TO_LINE_V = (208, 380, 400, 415, 480)
"""Common voltages between phases, which are easily given in place of the voltage to neutral."""
_HIGHEST_PRICE_EUR, _HIGHEST_FEE_EUR = 3, 0.6
"""For a kWh. Fees and levies together are seldom half of this fee, and a fee in cents is seldom less."""
_USUAL_FACTORS = (0.5, 3)
_USUAL_TAX_PERCENT = (1.5, 40)
"""Below this range lie a fraction (0.19) and a multiplier (1.19). No VAT on electricity is above it."""
_RATE_TOLERANCE = 4
"""The times by which an exchange rate may differ from the currency's rough size."""
_OPEN_ENERGY_CHARTS_AREAS = "AT BE CH CZ DE-LU DE-AT-LU DK1 DK2 FR HU IT-North NL NO2 PL SE4 SI"
"""The zones that its API description puts under CC BY 4.0."""


def plausibility_warnings(site: Site) -> Iterator[str]:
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

    if grid.reserve_kw is None:
        yield (
            "grid.reserve_kw: is not given, so while the grid meter cannot be read, other loads are taken "
            f"to draw {site.reserve_kw:g} kW, and cars get only their failsafe and what generators and "
            "batteries supply; give the most that other loads draw, or 0 if there are none"
        )

    tables: dict[str, Model] = {"drivers": site.drivers, "tariff": tariff}
    tables |= {f"batteries[{n}]": each for n, each in enumerate(site.batteries)}
    tables |= {f"tariff.periods[{n}]": each for n, each in enumerate(tariff.periods)}
    tables |= {f"tariff.energy_tiers[{n}]": each for n, each in enumerate(tariff.energy_tiers)}
    yield from _about_demand_charges(site)
    if dynamic := tariff.dynamic:
        yield from _about_market(dynamic, tariff.currency)
        for way, markup in (("buy", dynamic.buy), ("sell", dynamic.sell)):
            if markup:
                tables[f"tariff.dynamic.{way}"] = markup
                yield from _about_markup(f"tariff.dynamic.{way}", markup)
    units = units_per_eur(tariff.currency) or math.inf
    for place, table in tables.items():
        for key, value in (each for each in table if each[0] in table.model_fields_set):
            highest = units * (_HIGHEST_FEE_EUR if key.endswith("fee_per_kwh") else _HIGHEST_PRICE_EUR)
            if key.endswith("_soc_percent") and 0 < value <= 1:
                yield f"{place}.{key}: is a percentage, not a fraction; is {100 * value:g} meant?"
            elif key.endswith("_per_kwh") and abs(value or 0) > highest:
                yield f"{place}.{key}: {value:g} {tariff.currency} for a kWh; is it in cents, or for a MWh?"


def _about_demand_charges(site: Site) -> Iterator[str]:
    tariff = site.tariff
    for each in tariff.urdb.left_out if tariff.urdb else ():
        yield f"tariff.urdb: the record has {each}"
    if tariff.urdb and tariff.currency != "USD":
        yield f"tariff.currency: is {tariff.currency}, but nearly all URDB records are in USD"
    for n, charge in enumerate(tariff.demand_charges):
        if charge.ratchet and (percent := charge.ratchet.percent) <= 1:
            place = f"tariff.demand_charges[{n}].ratchet.percent"
            yield f"{place}: is a percentage, not a fraction; is {100 * percent:g} meant?"
    for n, peak in enumerate(tariff.peaks_so_far):
        if peak.kw > 2 * site.grid.import_limit_kw:
            yield f"tariff.peaks_so_far[{n}].kw: is far above the import limit; is it in watts?"


def _about_markup(place: str, markup: Markup) -> Iterator[str]:
    tax, factor = markup.tax_percent, markup.factor
    if 0 < tax < _USUAL_TAX_PERCENT[0]:
        yield f"{place}.tax_percent: is a percentage, and {tax:g} % is very little; for 19 %, write 19"
    elif tax > _USUAL_TAX_PERCENT[1]:
        yield f"{place}.tax_percent: {tax:g} % is very much; a tax for each kWh belongs in fee_per_kwh"
    if factor and not _USUAL_FACTORS[0] <= factor <= _USUAL_FACTORS[1]:
        yield (
            f"{place}.factor: multiplies the market price by {factor:g}; for a tax of 19 %, write "
            "tax_percent = 19, and for another currency, give exchange_rate"
        )


def _about_market(dynamic: Dynamic, currency: str) -> Iterator[str]:
    rate, units = dynamic.exchange_rate, units_per_eur(currency)
    # Every provider's prices are in euros.
    if dynamic.provider and rate and units and not 1 / _RATE_TOLERANCE <= rate / units <= _RATE_TOLERANCE:
        yield f"tariff.dynamic.exchange_rate: is {currency} for one EUR, and {rate:g} is far from that"
    if dynamic.provider == "energy-charts" and dynamic.area not in _OPEN_ENERGY_CHARTS_AREAS.split():
        yield (
            f"tariff.dynamic.area: Energy-Charts allows only private and internal use of the prices of "
            f"{dynamic.area!r}; check that its terms cover this site"
        )
