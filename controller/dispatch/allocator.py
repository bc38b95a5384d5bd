"""Who gets what, when the cars together want more than there is."""

from collections.abc import Iterable, Mapping

from controller.dispatch.chargers import Load
from controller.dispatch.line_currents import Ledger, Network
from controller.dispatch.reasons import Reason, Why

TURN_S = 600.0
"""The head start of a car that is charging over one that waits, which sets the length of a turn."""
_SLICES = 5
_SLICE_S = 240.0
_WORTH_RAISING_KW = 0.1


class Shares:
    """Hands out power in the order in which it is asked for."""

    def __init__(self, network: Network, ledger: Ledger, time: float) -> None:
        self.ledger = ledger
        self.kw: dict[Load, float] = {}
        self.held: dict[Load, Reason] = {}
        self._names, self._time = network.names, time

    def force(self, load: Load, share_kw: float) -> None:
        self.ledger.add(load.terms, share_kw - self.kw.get(load, 0.0))
        self.kw[load] = share_kw

    def raise_to(self, load: Load, wanted_kw: float, budget_kw: float, why: Why = Why.HELD_BY_GRID) -> None:
        has_kw = self.kw.get(load, 0.0)
        if wanted_kw <= has_kw:
            return
        self.held.pop(load, None)
        affordable_kw = max(0.0, min(wanted_kw - has_kw, budget_kw - self.ledger.total_kw))
        more_kw, conductor = self.ledger.room(load.terms, affordable_kw)
        if conductor is not None:
            self.held[load] = Reason(Why.HELD_BY_CIRCUIT, self._names[conductor])
        elif has_kw + more_kw < wanted_kw - 1e-6:
            self.held[load] = Reason(why)
        share_kw = load.quantise(has_kw + more_kw)[1]
        if share_kw > has_kw:
            self.force(load, share_kw)

    def serve(self, wishes: Mapping[Load, float], budget_kw: float, why: Why = Why.HELD_BY_GRID) -> None:
        """Everyone's minimum comes before anyone's wish, so that cars are trimmed before any is stopped."""
        for load, wanted_kw in wishes.items():
            self.raise_to(load, min(wanted_kw, load.min_kw), budget_kw, why)
        missing = {load: kw for load, kw in wishes.items() if kw > self.kw.get(load, 0.0)}
        if self.ledger.fits(
            ((load.terms, kw - self.kw.get(load, 0.0)) for load, kw in missing.items()), budget_kw
        ):
            slices = list(missing.items())
        else:
            slices = self._slices(missing)
        for load, wanted_kw in slices:
            self.raise_to(load, wanted_kw, budget_kw, why)

    def _slices(self, wishes: Mapping[Load, float]) -> list[tuple[Load, float]]:
        """Least laxity first, but in slices, so that cars of like urgency share and do not trade places."""
        ranked = []
        for load, wanted_kw in wishes.items():
            laxity_s, size_kw = _laxity_s(load, self._time), (wanted_kw - load.min_kw) / _SLICES
            for n in range(1, _SLICES + 1 if size_kw > 0 else 1):
                up_to_kw = load.min_kw + n * size_kw
                held = min(1.0, max(0.0, 1 + (load.uptake.share_kw - up_to_kw) / size_kw))
                ranked.append((laxity_s + (n - held * 0.9) * _SLICE_S, load, up_to_kw))
        ranked.sort(key=lambda each: each[0])
        return [(load, up_to_kw) for _, load, up_to_kw in ranked]


def by_urgency(loads: Iterable[Load], time: float) -> list[Load]:
    return sorted(loads, key=lambda load: _laxity_s(load, time) - TURN_S * (load.uptake.share_kw > 0))


def _laxity_s(load: Load, time: float) -> float:
    assert load.car is not None
    return -1e9 if load.car.charge_now else load.car.laxity_s(time, load.max_kw)


def admit(
    gate: Shares, wanted: Mapping[Load, float], loads: list[Load], budget_kw: float, reserve_kw: float
) -> None:
    """Go as far towards the wanted shares as is safe before anything else has moved.

    Power is given again only once it has really been given up, and a battery's help counts once it flows.
    """
    kept = {load: min(wanted.get(load, 0.0), max(0.0, load.uptake.share_kw)) for load in loads}
    for load, share_kw in kept.items():
        gate.raise_to(load, share_kw, budget_kw)
    lingering = {load: max(0.0, load.uptake.drawn_kw - gate.kw.get(load, 0.0)) for load in loads}
    for load, power_kw in lingering.items():
        if power_kw:
            gate.ledger.add(load.terms, power_kw)
    for load in loads:
        wanted_kw, has_kw = wanted.get(load, 0.0), gate.kw.get(load, 0.0)
        if wanted_kw - has_kw > _WORTH_RAISING_KW or has_kw < wanted_kw >= load.max_kw:
            gate.ledger.add(load.terms, -lingering[load])
            gate.raise_to(load, wanted_kw, budget_kw - reserve_kw)
            gate.ledger.add(load.terms, max(0.0, load.uptake.drawn_kw - gate.kw.get(load, 0.0)))
