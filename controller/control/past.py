"""What a controller starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from controller.control.demand import month_of
from controller.control.history import AVAILABLE_KW, LOAD_KW
from controller.series.series import DAY_S, Series
from controller.site.model import Site
from controller.store.records import Alarm, Odometer, OutsideLimit, Quarter, Session
from controller.store.store import Store

_REMEMBERED_DAYS = 60


@dataclass(frozen=True, slots=True)
class Past:
    open_sessions: Sequence[Session] = ()
    odometers: Sequence[Odometer] = ()
    quarters: Sequence[Quarter] = ()
    open_alarms: Sequence[Alarm] = ()
    limits: Sequence[OutsideLimit] = ()
    load_kw: Series | None = None
    generation_kw: Mapping[str, Series] = field(default_factory=dict)


def recall(store: Store, site: Site, now: float) -> Past:
    since = now - _REMEMBERED_DAYS * DAY_S
    return Past(
        store.open_sessions(),
        store.odometers(),
        store.quarters(month_of(now, site.zone)[0]),
        store.open_alarms(),
        store.limits(now),
        store.series(LOAD_KW, since, now),
        {each.id: store.series(AVAILABLE_KW.format(each.id), since, now) for each in site.generators},
    )
