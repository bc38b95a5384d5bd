"""The API's routes that read."""

import json
import math
from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.responses import StreamingResponse

from controller.clock import as_datetime
from controller.inputs.schema import suggestion
from controller.site.model import Site
from controller.store.changes import changes
from controller.store.reports import sessions_page
from controller.web.billing import csv_header, csv_rows, has_tag, record_of
from controller.web.keys import driver_path
from controller.web.messages import RefusedError
from controller.web.server import documents
from controller.web.server.bodies import Time, seconds
from controller.web.server.chargers import Chargers, local
from controller.web.server.context import READER, Here, Packed, Reader
from controller.web.server.month import month_so_far
from controller.web.server.state import alarm_of
from controller.web.server.timeline import past_day, plan_ahead

router = APIRouter(dependencies=[READER], tags=["Reading"])

OfTag = Annotated[str | None, Header(alias="Id-Tag", max_length=255, description="Only this tag's records.")]
Count = Annotated[int, Query(ge=1, le=1000)]


async def _range(
    here: Here,
    first: Annotated[Time | None, Query(alias="from", description="A date or time of arrival.")] = None,
    last: Annotated[Time | None, Query(alias="to", description="The same; it is left out.")] = None,
) -> tuple[float, float]:
    start = seconds(first, here.site.zone) if first else -math.inf
    end = seconds(last, here.site.zone) if last else math.inf
    if end <= start:
        raise RefusedError(422, "to: must be after from, as its own day is left out")
    return start, end


Range = Annotated[tuple[float, float], Depends(_range)]


def known_charger(site: Site, charger_id: str) -> str:
    if charger_id not in site.chargers:
        raise RefusedError(
            404, f"no charger is {charger_id[:100]!r}{suggestion(charger_id[:100], site.chargers)}"
        )
    return charger_id


@router.get("/state", response_model=documents.State)
async def state(here: Here, request: Request) -> Response:
    """The site as of a control cycle in the last few seconds."""
    now = here.state(await here.link.view())
    return here.derived("state-body", now, lambda: Packed.of(now)).response(request)


@router.get("/chargers/{charger_id:path}")
async def charger(here: Here, charger_id: str) -> documents.ChargerDetail:
    """One charger, with its car's part of the plan."""
    return Chargers(here.site, await here.link.view()).detail(known_charger(here.site, charger_id))


@router.get("/plan", response_model=documents.Plan | None)
async def plan(here: Here, request: Request) -> Response:
    """The plan in force, or null. Its chargers' power includes cars that are only expected."""
    ahead = (await here.link.view()).ahead
    body = here.derived("plan", ahead, lambda: Packed.of(plan_ahead(here.site, ahead) if ahead else b"null"))
    return body.response(request)


@router.get("/history", response_model=documents.History)
async def history(here: Here, request: Request) -> Response:
    """The past 24 hours."""
    body = await here.report(
        "history", lambda store, view: past_day(store, here.site, here.prices(view), view.time)
    )
    return body.response(request)


@router.get("/month", response_model=documents.Month)
async def month(here: Here, request: Request) -> Response:
    """This month's cost and peak so far, compared with charging on arrival."""
    body = await here.report(
        "month", lambda store, view: month_so_far(store, here.site, here.prices(view), view.time)
    )
    return body.response(request)


@router.get("/sessions")
async def sessions(here: Here, during: Range, limit: Count = 1000, id_tag: OfTag = None) -> documents.Records:
    """Charging records in order of arrival. Cars that came in one cycle stay together, even past `limit`."""
    page, following = await here.read(lambda store: sessions_page(store, *during, limit))
    return documents.Records(
        sessions=[record_of(each, here.site) for each in page if has_tag(each, id_tag)],
        # A little early, as a time in text is coarser than a stored one.
        next_from=None if following is None else as_datetime(following - 1e-4),
    )


@router.get("/sessions.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
async def sessions_csv(here: Here, during: Range, id_tag: OfTag = None) -> Response:
    """The same as `wattyard sessions` prints."""
    read_page = partial(sessions_page, end=during[1], size=200)
    # Read before the status is sent, so that a fault is not taken for an empty month.
    first = await here.read(partial(read_page, start=during[0]))

    async def parts() -> AsyncIterator[str]:
        page, following = first
        yield csv_header() + csv_rows((each for each in page if has_tag(each, id_tag)), here.site)
        while following is not None:
            page, following = await here.read(partial(read_page, start=following))
            yield csv_rows((each for each in page if has_tag(each, id_tag)), here.site)

    headers = {"content-disposition": 'attachment; filename="sessions.csv"'}
    return StreamingResponse(parts(), headers=headers, media_type="text/csv")


@router.get("/alarms")
async def alarms(here: Here, limit: Count = 100) -> list[documents.Alarm]:
    """Alarms that are on and that have ended, the newest first."""
    return [alarm_of(here.site, each) for each in await here.read(lambda store: store.alarms(limit))]


@router.get("/limits")
async def limits(here: Here) -> list[documents.Limit]:
    """Outside limits that apply now or later."""
    return here.state(await here.link.view()).limits


@router.get("/changes")
async def record_of_changes(
    here: Here, limit: Count = 100, before_id: Annotated[int | None, Query(ge=0, le=2**62)] = None
) -> list[documents.Change]:
    """Every change that was made through the API, the newest first."""
    return [
        documents.Change(
            id=each.id or 0,
            time=local(here.site, each.time),
            role=each.role,
            address=each.address,
            action=each.action,
            subject=each.subject,
            detail=json.loads(each.detail),
        )
        for each in await here.read(lambda store: changes(store.db, limit, before_id))
    ]


@router.get("/access")
async def access(here: Here, caller: Reader) -> documents.Access:
    """What the caller's token is good for."""
    if caller.role != "operator":
        return documents.Access(role="reader", driver_links={})
    links = {id_: driver_path(here.setup.keys.drivers, id_) for id_ in here.site.chargers}
    return documents.Access(role="operator", driver_links=links)
