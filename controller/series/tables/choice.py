"""Picking one series from a table that holds several, side by side or row by row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from controller.series.source import Source
from controller.series.tables.column import listed, quoted
from controller.series.tables.table import without_unit
from controller.series.tables.units import squashed, words


@dataclass(frozen=True, slots=True)
class Facet:
    """One way in which the series differ, such as their area or their column."""

    labels: Sequence[str]
    default: str | None = None
    is_area: bool = True
    """False for a column's name. A single such label, like "price", is accepted whatever `series` says."""


def choose(facets: Sequence[Facet], source: Source) -> list[str]:
    """Choose one label of each facet. The `series` option names them, separated by commas."""
    wanted = source.option("series")
    chosen: list[str | None] = [None] * len(facets)
    whole = wanted is not None and any(_matches(wanted, facet.labels) for facet in facets)
    for part in [] if wanted is None else [wanted] if whole else wanted.split(","):
        found = [(n, label) for n, facet in enumerate(facets) for label in _matches(part, facet.labels)]
        found = [(n, label) for n, label in found if chosen[n] is None]
        if len(found) > 1:
            labels = [label for _, label in found]
            problem = f"{quoted(part)} fits several series: {listed(labels)}"
            raise source.ask(problem, "series", labels[0])
        if found:
            chosen[found[0][0]] = found[0][1]
        elif any(facet.is_area or len(facet.labels) > 1 for facet in facets):
            known = [label for facet in facets for label in _short(facet.labels)]
            raise source.error(f"has no series {quoted(part.strip())}; it has {listed(known)}")
        else:
            source.note(f"has one series and does not name it, so it was taken to be {quoted(part.strip())}")
    labels = []
    for facet, label in zip(facets, chosen, strict=True):
        if label is None and facet.default is None and len(facet.labels) > 1:
            names = _short(facet.labels)
            example = ",".join(filter(None, [wanted, names[0]]))
            raise source.ask(f"has several series: {listed(names)}", "series", example)
        labels.append(label if label is not None else facet.default or facet.labels[0])
    return labels


def _short(labels: Sequence[str]) -> list[str]:
    short = [without_unit(label) for label in labels]
    return short if len(set(short)) == len(short) else list(labels)


def _matches(wanted: str, labels: Sequence[str]) -> list[str]:
    """Find the labels that equal `wanted`: in full, else without unit and prefix, else by its words."""
    name, parts = squashed(wanted), set(words(wanted))
    bare = squashed(_without_prefix(wanted))
    return (
        [label for label in labels if squashed(label) == name]
        or [label for label in labels if squashed(_without_prefix(without_unit(label))) == bare]
        or [label for label in labels if parts and parts <= set(words(label))]
    )


def _without_prefix(label: str) -> str:
    return re.sub(r"(?i)^\s*(BZN\||sequence)", "", label)
