"""Reads a record of OpenEI's Utility Rate Database (URDB) as the keys of a `[tariff]` table.

The fields are described at openei.org/services/doc/rest/util_rates/?version=8. A field that changes the bill
and is not modelled is refused by name.
"""

import itertools
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from controller.inputs.errors import InputError
from controller.inputs.files import read_text
from controller.inputs.schema import Model, validate

MAX_BYTES = 2_000_000
"""A record takes about 20 kB."""

_OTHER_SPELLINGS = {
    "energyratestrux": "energyratestructure",
    "energyweekdaysched": "energyweekdayschedule",
    "energyweekendsched": "energyweekendschedule",
    "demandratestrux": "demandratestructure",
    "demandweekdaysched": "demandweekdayschedule",
    "demandweekendsched": "demandweekendschedule",
    "flatdemandstrux": "flatdemandstructure",
    "flatdemandunits": "flatdemandunit",
    "demandrateunits": "demandrateunit",
    "demandreactpwrcharge": "demandreactivepowercharge",
    "fixedmonthlycharge": "fixedchargefirstmeter",
    "minmonthlycharge": "mincharge",
}
"""Of the database's bulk download and of older versions of its API, in lower case."""
_CHANGES_THE_BILL = re.compile(r"charge|structure|strux|ratchet|adjustment|lookback")
_HARMLESS = re.compile(r"comments$|attrs$|^fixedchargeeaaddl$")
"""Remarks, and the charge for each further meter: a site has one grid meter."""
_LEFT_OUT = {
    "demandreactivepowercharge": "reactive power is not metered, so its charge is not in the bill",
    "dgrules": "exports earn only the record's sell rates, or else sell_per_kwh; they are not netted",
}
"""Most commercial records have these, and they cost many sites nothing. So they get a warning."""
_PER = {"$/day": "day", "$/month": "month", "$/year": "year"}

Table = dict[str, Any]


class UrdbSource(Model):
    """The record that a tariff was read from, and a warning for each field that was left out."""

    path: Path
    left_out: tuple[str, ...]


class _Fields(BaseModel):
    """A part of a record. Fields that only describe the rate are ignored."""

    model_config = ConfigDict(allow_inf_nan=False)


_Rate = Annotated[float, Field(ge=-1e5, le=1e5)]


class _Tier(_Fields):
    rate: _Rate = 0
    adj: _Rate = 0
    sell: _Rate | None = None
    max: Annotated[float, Field(gt=0)] | None = None
    unit: str | None = None

    @property
    def price(self) -> float:
        return round(self.rate + self.adj, 9)


def _bare_tiers(period: object) -> object:
    """The bulk download wraps each period's tiers, as in `{"energyRateTiers": [...]}`."""
    return next(iter(period.values())) if isinstance(period, dict) and len(period) == 1 else period


_Period = Annotated[list[_Tier], BeforeValidator(_bare_tiers), Field(min_length=1, max_length=20)]
_Structure = Annotated[list[_Period], Field(max_length=40)]
_TWELVE = Field(min_length=12, max_length=12)
_Schedule = Annotated[list[Annotated[list[int], Field(min_length=24, max_length=24)]], _TWELVE]


class _Record(_Fields):
    energyratestructure: Annotated[_Structure, Field(min_length=1)]
    energyweekdayschedule: _Schedule
    energyweekendschedule: _Schedule
    demandratestructure: _Structure = []
    demandweekdayschedule: _Schedule | None = None
    demandweekendschedule: _Schedule | None = None
    flatdemandstructure: _Structure = []
    flatdemandmonths: Annotated[list[int], _TWELVE] | None = None
    demandrateunit: str = "kW"
    flatdemandunit: str = "kW"
    demandwindow: Literal[15, 30, 60] = 15
    lookbackpercent: Annotated[float, Field(ge=0, le=1)] = 0
    lookbackrange: Annotated[int, Field(ge=0, le=36)] = 0
    lookbackmonths: Annotated[list[bool], _TWELVE] | None = None
    fixedchargefirstmeter: _Rate = 0
    fixedchargeunits: Literal["$/day", "$/month", "$/year"] = "$/month"
    mincharge: Annotated[_Rate, Field(ge=0)] = 0
    minchargeunits: Literal["$/day", "$/month", "$/year"] = "$/month"


def read_urdb(path: Path) -> Table:
    """The keys of `[tariff]` that the record stands for. Raises InputError, which names the field."""
    fields = _fields_in(path)
    record = validate(_Record, fields, path)
    if problems := [*_not_modelled(fields, record), *_mistakes(record)]:
        raise InputError(path, *problems)
    left_out = tuple(f"{key}: {why}" for key, why in _LEFT_OUT.items() if _is_set(fields.get(key)))
    table: Table = {"urdb": UrdbSource(path=path, left_out=left_out), **_energy(record)}
    table["demand_charges"] = [*_any_time_charges(record), *_time_of_use_charges(record)]
    if record.fixedchargefirstmeter:
        fixed = {"amount": record.fixedchargefirstmeter, "per": _PER[record.fixedchargeunits]}
        table["fixed_charges"] = [fixed]
    if record.mincharge:
        table["minimum_bill"] = {"amount": record.mincharge, "per": _PER[record.minchargeunits]}
    return table


def _fields_in(path: Path) -> Table:
    try:
        found = json.loads(read_text(path, MAX_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(path, f"line {error.lineno}, column {error.colno}: not JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(path, "is nested too deeply, or holds a number with thousands of digits") from None
    found = found.get("items", found) if isinstance(found, dict) else found
    if isinstance(found, list):
        if len(found) != 1:
            raise InputError(path, f"holds {len(found)} records; download only the site's rate, by its label")
        found = found[0]
    if not isinstance(found, dict):
        raise InputError(path, "should be a URDB record: a JSON object with energyratestructure and more")
    return {
        _OTHER_SPELLINGS.get(key.lower(), key.lower()): value
        for key, value in found.items()
        if value not in (None, "", [])
    }


def _is_set(value: object) -> bool:
    """Whether it holds more than zeros."""
    return any(map(_is_set, value)) if isinstance(value, list) else bool(value)


def _not_modelled(fields: Table, record: _Record) -> Iterator[str]:
    advice = "is not modelled; write the tariff in the site file, without urdb"
    for key, value in fields.items():
        is_known = key in _Record.model_fields or key in _LEFT_OUT or _HARMLESS.search(key)
        if not is_known and _CHANGES_THE_BILL.search(key) and _is_set(value):
            yield f"{key:.60}: {advice}"
    for key, unit_key, known in (
        ("energyratestructure", None, ("kwh", "kwh daily")),
        ("demandratestructure", "demandrateunit", ("kw",)),
        ("flatdemandstructure", "flatdemandunit", ("kw",)),
    ):
        tiers = [tier for period in getattr(record, key) for tier in period]
        units = {(key, tier.unit) for tier in tiers if tier.unit}
        if unit_key and any(tier.price for tier in tiers):
            units.add((unit_key, getattr(record, unit_key)))
            if any(tier.price < 0 for tier in tiers):
                yield f"{key}: a negative rate {advice}"
        for place, unit in sorted(units):
            if unit.lower() not in known:
                yield f"{place}: the unit {unit!r:.40} {advice}"
    if any(len({tier.sell or 0 for tier in period}) > 1 for period in record.energyratestructure):
        yield f"energyratestructure: a sell rate that differs between tiers {advice}"
    if record.mincharge and record.minchargeunits == "$/year":
        yield f"minchargeunits: a minimum for the year {advice}"
    if record.lookbackpercent and not any(tier.price for each in record.flatdemandstructure for tier in each):
        yield f"lookbackpercent: a ratchet without a flatdemandstructure {advice}"


def _mistakes(record: _Record) -> Iterator[str]:
    for key, schedule_keys in (
        ("energyratestructure", ("energyweekdayschedule", "energyweekendschedule")),
        ("demandratestructure", ("demandweekdayschedule", "demandweekendschedule")),
        ("flatdemandstructure", ("flatdemandmonths",)),
    ):
        periods: list[list[_Tier]] = getattr(record, key)
        for n, tiers in enumerate(periods):
            tops = [tier.max or 0 for tier in tiers[:-1]]
            if any(low >= high for low, high in itertools.pairwise([0, *tops])):
                yield f"{key}[{n}]: each tier but the last needs a max above the one before"
        for schedule_key in schedule_keys if periods else ():
            if (schedule := getattr(record, schedule_key)) is None:
                yield f"{schedule_key}: is required with {key}"
                continue
            used = set(itertools.chain(*schedule) if isinstance(schedule[0], list) else schedule)
            if unknown := used - set(range(len(periods))):
                yield f"{schedule_key}: names period {min(unknown)}, but {key} has 0 to {len(periods) - 1}"
    if record.lookbackpercent and not (record.lookbackrange or any(record.lookbackmonths or ())):
        yield "lookbackpercent: needs lookbackrange or lookbackmonths"


def _hours_by_period(weekdays: list[list[int]], weekends: list[list[int]]) -> dict[int, list[Table]]:
    """For each period of a pair of schedules, its `hours` tables."""
    months = defaultdict(list)
    for month, (weekday, weekend) in enumerate(zip(weekdays, weekends, strict=True), 1):
        rows = {"all": weekday} if weekday == weekend else {"weekdays": weekday, "weekends": weekend}
        for days, row in rows.items():
            for period, run in itertools.groupby(range(24), row.__getitem__):
                hours = list(run)
                months[period, days, hours[0], hours[-1] + 1].append(month)
    found = defaultdict(list)
    for (period, days, first, last), its in sorted(months.items()):
        found[period].append({"days": days, "months": its, "from": f"{first}:00", "to": f"{last}:00"})
    return found


def _energy(record: _Record) -> Table:
    periods, energy_tiers = [], []
    for number, hours in _hours_by_period(record.energyweekdayschedule, record.energyweekendschedule).items():
        tiers = record.energyratestructure[number]
        periods += [each | {"buy_per_kwh": tiers[0].price, "sell_per_kwh": tiers[0].sell} for each in hours]
        energy_tiers += [
            {
                "from_kwh": low.max,
                "extra_per_kwh": round(high.price - low.price, 9),
                "per": "day" if (low.unit or "").lower() == "kwh daily" else "month",
                "hours": hours,
            }
            for low, high in itertools.pairwise(tiers)
        ]
    # The periods cover every hour, so the price outside them never applies.
    return {"buy_per_kwh": periods[0]["buy_per_kwh"], "periods": periods, "energy_tiers": energy_tiers}


def _demand_charge(record: _Record, name: str, tiers: list[_Tier], hours: list[Table]) -> Table:
    return {
        "name": name,
        "window_minutes": record.demandwindow,
        "hours": hours,
        "per_kw": tiers[0].price,
        "tiers": [{"from_kw": low.max, "per_kw": high.price} for low, high in itertools.pairwise(tiers)],
    }


def _any_time_charges(record: _Record) -> Iterator[Table]:
    ratchet: Table | None = None
    if record.lookbackpercent:
        ratchet = {"percent": round(100 * record.lookbackpercent, 9), "any_time": True}
        if record.lookbackrange:
            ratchet["months_back"] = record.lookbackrange
        if flagged := [month for month, flag in enumerate(record.lookbackmonths or (), 1) if flag]:
            ratchet["months"] = flagged
    for number, tiers in enumerate(record.flatdemandstructure):
        months = [month for month, each in enumerate(record.flatdemandmonths or (), 1) if each == number]
        if months and any(tier.price for tier in tiers):
            name = "any time" if len(months) == 12 else f"any time {number}"
            yield _demand_charge(record, name, tiers, [{"months": months}]) | {"ratchet": ratchet}


def _time_of_use_charges(record: _Record) -> Iterator[Table]:
    if record.demandratestructure and record.demandweekdayschedule and record.demandweekendschedule:
        by_period = _hours_by_period(record.demandweekdayschedule, record.demandweekendschedule)
        for number, hours in by_period.items():
            if any(tier.price for tier in record.demandratestructure[number]):
                yield _demand_charge(record, f"period {number}", record.demandratestructure[number], hours)
