"""Choosing the column and the rows of one series, in a table that holds several."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.series.series import Mask
from controller.series.tables.choice import Facet, choose
from controller.series.tables.column import Column, listed, quoted
from controller.series.tables.registers import (
    Kind,
    adding_up,
    candidates,
    is_export,
    is_import,
    is_not_power,
    says_kind,
)
from controller.series.tables.table import Table
from controller.series.tables.units import squashed, words

_AREA_NAME = re.compile(r"(price|bidding|market|delivery)?(area|zone)(code|name)?|bzn|country|region|mapcode")
_DIRECTION_NAME = re.compile("direction|register|richtung|richting|channel|obis")
_MAX_LABELS = 200
"""A text column with more distinct values than this does not name series."""


@dataclass(frozen=True, slots=True)
class Selection:
    """The part of a table that makes up one series."""

    column: int
    rows: Mask
    labels: list[str]
    """The labels of these rows, such as their area."""
    registers: Column | None
    """The column of labels, if rows with different labels are to be added."""


def select(
    table: Table, values: Sequence[int], times: list[str], texts: list[Column], kind: Kind | None
) -> Selection:
    """Choose among the `values` columns and among the labels in `texts`, by the `series` option.

    For power of a `kind`, labels need no option where their names tell which rows are meant.
    """
    source = table.source
    keys = _keys(times, texts)
    for each in texts if kind == "load" else []:
        if _DIRECTION_NAME.search(squashed(each.name)) and each.mask(is_export).all():
            if not source.option("series"):
                problem = f"has only export, where load is expected: {quoted(each.cells[0])}"
                raise source.ask(problem, "series", each.cells[0])
            keys += [] if each.name in {key.name for key in keys} else [each]
    names = [table.names[n] for n in values]
    wholes = [_registers(key, kind) if kind else [] for key in keys]
    facets = [Facet(names, table.default_column if table.default_column in names else None, is_area=False)]
    facets += [_facet(key, whole, kind) for key, whole in zip(keys, wholes, strict=True)]
    facets += [Facet([table.area])] if table.area else []
    name, *labels = choose(facets, source)
    if names.count(name) > 1:
        raise source.error(f"has two columns named {quoted(name)}")

    rows = np.ones(len(times), dtype=bool)
    registers = None
    for key, label, whole in zip(keys, labels, wholes, strict=False):
        is_default = bool(whole) and label == " + ".join(whole)
        wanted = whole if is_default else [label]
        rows &= key.mask(wanted.__contains__)
        registers = key if len(wanted) > 1 else registers
        if is_default and (others := sorted(set(key.cells) - set(whole))):
            source.note(f"the rows of {listed(whole)} were read, and those of {listed(others)} left out")
    return Selection(values[names.index(name)], rows, labels, registers)


def _keys(times: list[str], texts: list[Column]) -> list[Column]:
    """Find the columns that tell which series a row belongs to."""
    keys = [each for each in texts if _AREA_NAME.fullmatch(squashed(each.name))]
    for each in texts:
        if "sequence" in words(each.name):
            numbers = {cell: "".join(re.findall("[0-9]+", cell)[-1:]) or "1" for cell in set(each.cells)}
            labels = {cell: f"sequence {number}" for cell, number in numbers.items()}
            keys.append(replace(each, cells=[labels[cell] for cell in each.cells]))

    def distinct(columns: list[Column]) -> int:
        return len(set(zip(times, *(each.cells for each in columns), strict=True)))

    # Any other column counts only where it tells import from export, or rows that have the same time.
    for each in texts:
        cells = set(each.cells)
        is_row_number = len(cells) == len(times) and all(map(str.isdecimal, cells))
        if each.name in {key.name for key in keys} or not 1 < len(cells) <= _MAX_LABELS or is_row_number:
            continue
        has_directions = any(map(is_import, cells)) and any(map(is_export, cells))
        keys += [each] if has_directions or distinct([*keys, each]) > 1.1 * distinct(keys) else []
    return keys


def _registers(key: Column, kind: Kind) -> list[str]:
    """The labels whose rows together are the power of this kind, or none if the labels do not tell."""
    labels = sorted(set(key.cells))
    if not 1 < len(labels) <= _MAX_LABELS:
        return []
    # What a site feeds into the grid is only a part of what it generates, so the user must ask for it.
    fitting = [labels[n] for n in candidates(labels, kind) if not is_export(labels[n])]
    if len(fitting) == 1:
        is_clear = says_kind(fitting[0], kind) or sum(not is_not_power(label) for label in labels) == 1
        return fitting if is_clear else []
    return [fitting[n] for n in adding_up(fitting)]


def _facet(key: Column, whole: list[str], kind: Kind | None) -> Facet:
    labels = sorted(set(key.cells))
    if "sequence" in words(key.name) and "sequence 1" in labels:
        return Facet(labels, "sequence 1")
    if kind and len(labels) <= _MAX_LABELS:
        # A question to the user proposes the first label, so that one must fit the kind.
        fitting = [labels[n] for n in candidates(labels, kind)]
        labels.sort(key=lambda label: label not in fitting)
    return Facet(labels, " + ".join(whole) or None)
