"""A simulation's power flows as means per slot, and the `--trace` CSV."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.clock import as_datetime
from controller.inputs.errors import InputError
from controller.series.series import HOUR_S, Floats
from simulators.plant.plant import Plant


@dataclass(frozen=True, slots=True)
class Flows:
    """The mean powers in the slots between `edges`."""

    edges: Floats
    grid_kw: Floats
    load_kw: Floats
    generation_kw: Floats
    batteries_kw: Floats
    chargers_kw: Floats
    """A row for each slot, and a column for each charger."""
    soc_percent: Floats
    """A row for the start of each slot, and a column for each battery."""


def flows(plant: Plant, slot_s: int) -> Flows:
    """Compute the flows. The first and last slots are padded, so power times slot length is the energy."""
    marks = plant.marks()
    marks = [marks[0], *(each for each in marks[1:-1] if each.time % slot_s == 0), marks[-1]]
    edges = marks[0].time // slot_s * slot_s + slot_s * np.arange(float(len(marks)))

    def mean_kw(counters_kwh: list[float] | list[tuple[float, ...]]) -> Floats:
        return np.diff(np.array(counters_kwh, dtype=np.float64) * (HOUR_S / slot_s), axis=0)

    return Flows(
        edges,
        mean_kw([each.imported_kwh - each.exported_kwh for each in marks]),
        mean_kw([each.load_kwh for each in marks]),
        mean_kw([each.generated_kwh for each in marks]),
        mean_kw([each.battery_in_kwh - each.battery_out_kwh for each in marks]),
        mean_kw([each.chargers_kwh for each in marks]),
        np.array([each.soc_percent for each in marks[:-1]]),
    )


def write_trace(path: Path, plant: Plant) -> None:
    site = plant.site
    means = flows(plant, 60 * site.control.slot_minutes)
    powers_kw = np.column_stack([means.grid_kw, means.chargers_kw]).round(4) + 0.0
    # A spreadsheet would run an id that begins like a formula.
    ids = ["'" + each if each[0] in "=+-@" else each for each in site.chargers]
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["start", "grid_kw", *ids])
            for start, row in zip(means.edges.tolist(), powers_kw.tolist(), strict=False):
                writer.writerow([as_datetime(start, site.zone).isoformat(), *row])
    except OSError as error:
        raise InputError(path, f"cannot be written: {error.strerror}") from None
