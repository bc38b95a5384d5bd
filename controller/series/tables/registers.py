"""What a meter's registers measure, judged by their names and OBIS codes, and which of them add up.

A register may be a column, or a label in the rows. An OBIS code such as 1-0:1.8.2 has a quantity
(1 is import, 2 is export), a kind of measurement (8 is a running total) and a tariff (0 is all together).
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from controller.series.tables.units import spaced

Kind = Literal["pv", "wind", "load"]

_KIND_WORDS: dict[Kind, re.Pattern[str]] = {
    "pv": re.compile(r"\bpv|solar|photovolta|fotovolta|solaire|\bzon|solcell"),
    "wind": re.compile(r"\bwind|turbine|eolien|eolic|\bvind"),
    "load": re.compile(
        r"\bload|consum|demand|verbrauch|verbruik|forbruk|\blast\b|usage|consomm|forbrug|kulutus|zuzycie|lastgang"
    ),
}
_IMPORT = re.compile(r"\bimport|bezug|afname|offtake|soutirage|preliev|prelevat|pobor|pobran|uttak|purchased")
_EXPORT = re.compile(
    r"\bexport|einspeis|inject|injec|inyec|teruglever|feed ?in|immess|immission|vertid|excedent|oddan|surplus"
)
_GENERATION = re.compile(r"produc|produk|produz|generat|generac|erzeug|ertrag|opwek|yield|tuotanto")
_NOT_POWER = re.compile(
    r"reactive|apparent|factor|price|speed|\bdir\b|direction|gust|\brad\b|radia|temp|volt(?!a[iï])"
    r"|current(?! power)|\bm2\b|\bk? ?v ?ar?h?\b|\bm ?s\b|\bkm h\b"
    r"|blind|schein|reactiv|reattiv|reaktiv|reactief|inductiv|capacitiv|preis|prijs|prix|precio|prezzo"
    r"|\bcosts?\b|kosten|\bcout\b|\bco2\b|[%€£$]|\beur\b|\bduration\b|\binterval length\b"
)
_TARIFF = re.compile(
    r"\b(day|night|dag|nacht|tag|jour|nuit|(on |off |mid )?peak|offpeak|shoulder|ht|nt|hochtarif|niedertarif"
    r"|hp|hc|heures pleines|heures creuses|normaal|dal|piek|hoog|laag|punta|llano|valle|ponta|cheias|vazio"
    r"|(tariff?|tarief|rate) ?[1-6]|[tfe][1-6])\b"
)
_PHASE = re.compile(r"\b(l|phase ?|fase ?)[123]\b|\bphase [abc]\b")
_TOTAL = re.compile(r"\b(total|totale|totaal|gesamt|summe|sum)\b|\bgesamt")
_METER_READING = re.compile(
    r"za?e?hlerstand|meterstand|meter reading|register read|cumul|kumul|matarstallning|malerstand|\bindex\b"
)
_OBIS = re.compile(r"(?<![\d.])(?:1-\d{1,2}:)?(\d{1,2})\.([4-9]|29)\.(\d)(?:[*.]255)?(?![\d.])")
_OBIS_IMPORT, _OBIS_EXPORT = 1, 2
_OBIS_ACTIVE = (_OBIS_IMPORT, _OBIS_EXPORT, 15, 16)
"""15 and 16 are the sum and the difference of import and export."""
_OBIS_RUNNING_TOTAL = 8


@dataclass(frozen=True, slots=True)
class Obis:
    """The three middle groups of an OBIS code (IEC 62056-61)."""

    quantity: int
    measurement: int
    tariff: int

    @property
    def unit(self) -> str:
        """Measurements 4 to 7 are powers. 8, 9 and 29 are energies."""
        return "kW" if self.measurement < _OBIS_RUNNING_TOTAL else "kWh"

    @property
    def is_running_total(self) -> bool:
        return self.measurement == _OBIS_RUNNING_TOTAL


def obis_in(name: str) -> Obis | None:
    """The OBIS code in a name, if it has one."""
    match = _OBIS.search(name)
    return Obis(*map(int, match.groups())) if match else None


def is_import(name: str) -> bool:
    """Whether the name says that this is energy taken from the grid, or used."""
    code, text = obis_in(name), spaced(name)
    says = (
        _IMPORT.search(text) or _KIND_WORDS["load"].search(text) or (code and code.quantity == _OBIS_IMPORT)
    )
    return bool(says) and not is_export(name)


def is_export(name: str) -> bool:
    """Whether the name says that this is energy fed into the grid."""
    code = obis_in(name)
    return code.quantity == _OBIS_EXPORT if code else _EXPORT.search(spaced(name)) is not None


def is_meter_reading(name: str) -> bool:
    """Whether the name says that the values are a meter's running total."""
    return _METER_READING.search(spaced(name)) is not None


def is_not_power(name: str) -> bool:
    """Whether the name says that this is something else than active power or energy."""
    code = obis_in(name)
    return _NOT_POWER.search(spaced(name)) is not None or bool(code and code.quantity not in _OBIS_ACTIVE)


def says_kind(name: str, kind: Kind) -> bool:
    """Whether the name itself says that this is load, or that it is generation."""
    text = spaced(name)
    return (
        is_import(name)
        if kind == "load"
        else bool(_KIND_WORDS[kind].search(text) or _GENERATION.search(text))
    )


def candidates(names: Sequence[str], kind: Kind) -> list[int]:
    """The positions of the names that could hold power of this kind. Names that say so come first."""
    texts = [spaced(name) for name in names]
    possible = [n for n, name in enumerate(names) if not is_not_power(name)]
    if kind == "load":
        possible = [n for n in possible if not is_export(names[n])]
    own = [n for n in possible if _KIND_WORDS[kind].search(texts[n])]
    rest = [n for n in possible if not any(each.search(texts[n]) for each in _KIND_WORDS.values())]
    generated = [n for n in rest if _GENERATION.search(texts[n])]
    imported = [n for n in rest if is_import(names[n])]
    if kind == "load":
        return own or imported or [n for n in rest if n not in generated]
    return own or generated or [n for n in rest if n not in imported]


def adding_up(names: Sequence[str]) -> list[int]:
    """The positions of the registers that together give the whole, or none if the names do not tell.

    That is the total if there is one, or else all the tariffs or all three phases of one quantity.
    """

    def stem(name: str) -> str:
        code = obis_in(name)
        text = spaced(_OBIS.sub("", name))
        for pattern in (_TARIFF, _PHASE, _TOTAL):
            text = pattern.sub("", text)
        return "".join(text.split()) + (f" {code.quantity}.{code.measurement}" if code else "")

    def is_part(name: str) -> bool:
        code, text = obis_in(name), spaced(name)
        return bool((code and code.tariff) or _TARIFF.search(text) or _PHASE.search(text))

    if len(set(map(stem, names))) > 1 or len(set(names)) < len(names):
        return []
    totals = [n for n, name in enumerate(names) if not is_part(name)]
    if totals:
        return totals if len(totals) == 1 else []
    phases = sum(map(is_phase, names))
    return list(range(len(names))) if phases == 0 or phases == len(names) == 3 else []


def is_phase(name: str) -> bool:
    """Whether the name is that of one phase, such as `Power L1`."""
    return _PHASE.search(spaced(name)) is not None
