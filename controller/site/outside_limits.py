"""Temporary limits on the grid connection that are set from outside. Dispatch and planning obey them."""

from collections.abc import Iterable
from dataclasses import dataclass

from controller.site.model import Grid

LEAD_S = 10.0
"""Dispatch obeys an outside limit this early, so that the cars have followed when it starts."""


@dataclass(frozen=True, slots=True)
class OutsideLimit:
    """A limit set from outside for a while, such as a grid operator's request."""

    start: float
    end: float
    source: str
    import_kw: float | None = None
    export_kw: float | None = None
    id: int | None = None


def grid_limits_kw(
    grid: Grid, limits: Iterable[OutsideLimit], start: float, end: float
) -> tuple[float, float]:
    """The lowest limits on import and export at any time from `start` until `end`."""
    import_kw, export_kw = grid.import_limit_kw, grid.export_limit_kw
    for limit in limits:
        if limit.start < end and start < limit.end:
            import_kw = import_kw if limit.import_kw is None else min(import_kw, limit.import_kw)
            export_kw = export_kw if limit.export_kw is None else min(export_kw, limit.export_kw)
    return import_kw, export_kw
