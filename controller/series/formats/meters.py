"""What the power files of known grid operators and public data sets use, but do not state."""

from dataclasses import dataclass, replace

from controller.series.formats import pvgis, pvwatts
from controller.series.tables.registers import Kind
from controller.series.tables.table import Table, without_unit
from controller.series.tables.units import squashed


@dataclass(frozen=True, slots=True)
class _Convention:
    """A provider, the column names by which its files are known, and what they leave unsaid."""

    provider: str
    names: tuple[str, ...]
    stamps: str | None = None
    unit: str = ""
    dates: str | None = None


_CONVENTIONS = (
    _Convention("Enedis", ("horodate", "valeur"), stamps="end"),
    _Convention("Netz NÖ", ("messzeitpunkt", "verbrauch"), stamps="end"),
    _Convention("Stromnetz Graz", ("ablesezeitpunkt", "verbrauchgesamt180"), stamps="end"),
    _Convention("Fluvius", ("register", "volume", "eenheid"), dates="day-first"),
    _Convention("the UC San Diego microgrid", ("datetime", "realpower"), stamps="start", unit="kW"),
    _Convention("NREL's PVDAQ", ("measuredon", "acpower"), stamps="start", unit="W"),
    _Convention("the Rye microgrid", ("pvproduction", "windproduction", "consumption"), "start", "kW"),
)


def with_power_conventions(table: Table, kind: Kind) -> Table:
    """Recognise a provider by its table's header, and add the conventions that its files do not state."""
    if table.provider is None:
        table = pvgis.pvgis_table(table) or _by_names(table)
    if table.provider in (pvgis.PROVIDER, pvwatts.PROVIDER) and kind != "pv":
        raise table.source.error(f"is PV power from {table.provider}, not {kind}")
    return table


def _by_names(table: Table) -> Table:
    names = {squashed(without_unit(name)) for name in table.names}
    for each in _CONVENTIONS:
        if names.issuperset(each.names):
            return replace(
                table, provider=each.provider, stamps=each.stamps, usual_unit=each.unit, dates=each.dates
            )
    return table
