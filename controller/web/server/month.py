"""The billing month's cost so far, compared with an estimate for charging on arrival.

The estimate starts from the grid meter's quarter-hours, takes out what the chargers and batteries did,
and puts each car's energy back at its charger's full power from its arrival. No limit is applied to it.
A demand charge is for a whole month, so the saving counts it only for the share that has been measured.
Fixed charges are the same in both cases, and are left out.
"""

import numpy as np

from controller.metering import trend_log
from controller.series.series import Floats
from controller.site.model import Site
from controller.store.reports import first_and_last, stays
from controller.store.store import Database
from controller.tariff.bill import ENERGY, Bill, make_bill
from controller.tariff.grid_energy import QUARTER_S, GridEnergy
from controller.tariff.months import billing_month, month_at, start_of
from controller.tariff.price_book import PriceBook
from controller.web.server import documents
from controller.web.server.chargers import local
from controller.web.server.timeline import Means


def month_so_far(store: Database, site: Site, prices: PriceBook, now: float) -> documents.Month:
    start, end = billing_month(site, now)
    edges = np.arange(start, (now // QUARTER_S + 1.5) * QUARTER_S, QUARTER_S, dtype=np.float64)
    known_h, imported, exported, cost = np.zeros((4, len(edges) - 1))
    for each in store.quarters(start, edges[-1]):
        n = int((each.start - start) // QUARTER_S)
        known_h[n], imported[n], exported[n] = each.known_s / 3600, each.imported_kwh, each.exported_kwh
        cost[n] = each.energy_cost
    stored, visits = Means.read(store, edges), stays(store.db, start)
    buy, sell, _ = prices.buy_sell(edges)

    on_arrival_kwh = np.zeros_like(known_h)
    for visit in visits:
        if charger := site.chargers.get(visit["charger_id"]):
            energy_kwh = max(0.0, visit["delivered_kwh"] - visit["returned_kwh"] / site.drivers.efficiency**2)
            _spread(on_arrival_kwh, edges, visit["arrival"], energy_kwh, charger.max_kw)
    batteries_kw = np.nan_to_num(stored.total(trend_log.BATTERY_KW, (each.id for each in site.batteries)))
    moved_kwh = on_arrival_kwh - (stored.of(trend_log.CHARGERS_KW) + batteries_kw) * known_h
    # In a quarter-hour with missing readings, both cases are taken to be equal.
    is_known = (known_h > 0) & ~np.isnan(moved_kwh)
    net_kwh = imported - exported + np.where(is_known, moved_kwh, 0.0)
    would_import = np.where(is_known, np.maximum(0.0, net_kwh), imported)
    would_export = np.where(is_known, np.maximum(0.0, -net_kwh), exported)
    remembered_from = start_of(site, month_at(site, now) - site.tariff.months_remembered)
    earlier = GridEnergy.from_quarters(store.quarters(remembered_from, start))
    measured = make_bill(site, GridEnergy(edges, imported, exported), buy, sell, earlier=earlier)
    estimated = make_bill(site, GridEnergy(edges, would_import, would_export), buy, sell, earlier=earlier)
    # The recorded cost stands, since it has the prices as they were. Only the difference is priced anew.
    more_cost = estimated.amount(*ENERGY) - measured.amount(*ENERGY)
    recorded_cost = cost.sum() + measured.amount("tier")

    wear = 0.0
    for battery in site.batteries:
        power_kw = np.nan_to_num(stored.of(trend_log.BATTERY_KW.format(battery.id)))
        wear += battery.wear_per_kwh * float(np.maximum(0.0, -power_kw) @ known_h)
        socs = first_and_last(store.db, trend_log.SOC_PERCENT.format(battery.id), start)
        if socs and known_h.any():
            # Emptying the battery is no saving, and filling it is no loss.
            more_cost += (socs[1] - socs[0]) / 100 * battery.capacity_kwh * np.average(buy, weights=known_h)

    own = [each for each in visits if each["arrival"] >= start]
    delivered_kwh, renewable_kwh, paid, compensation = (
        sum(each[name] for each in own)
        for name in ("delivered_kwh", "renewable_kwh", "price", "compensation")
    )
    actual = _bill(measured, recorded_cost, compensation, wear)
    on_arrival = _bill(estimated, recorded_cost + more_cost, 0.0, 0.0)
    share = min(1.0, 3600 * float(known_h.sum()) / (end - start))
    not_yet_saved = (1 - share) * (on_arrival.demand_cost - actual.demand_cost)
    return documents.Month(
        start=local(site, start),
        hours=known_h.sum(),
        currency=site.tariff.currency,
        actual=actual,
        on_arrival=on_arrival,
        saving=on_arrival.total - actual.total - not_yet_saved,
        month_percent=100 * share,
        on_arrival_exceeds_limit=on_arrival.peak_kw > site.grid.import_limit_kw,
        sessions=len(own),
        delivered_kwh=delivered_kwh,
        drivers_paid=paid,
        renewable_percent=100 * renewable_kwh / delivered_kwh if delivered_kwh > 0 else None,
    )


def _spread(totals_kwh: Floats, edges: Floats, start: float, energy_kwh: float, power_kw: float) -> None:
    end = start + 3600 * energy_kwh / power_kw
    first, last = max(0, int(edges.searchsorted(start, "right")) - 1), int(edges.searchsorted(end))
    totals_kwh[first:last] += np.diff(edges[first : last + 1].clip(start, end)) * power_kw / 3600


def _bill(grid: Bill, energy_cost: float, compensation: float, wear: float) -> documents.Bill:
    demand_cost = grid.amount("demand")
    return documents.Bill(
        energy_cost=energy_cost,
        demand_cost=demand_cost,
        v2g_compensation=compensation,
        battery_wear=wear,
        total=energy_cost + demand_cost + compensation + wear,
        peak_kw=grid.peak_kw,
    )
