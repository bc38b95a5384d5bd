"""The proxy for a whole site: an uplink for each station, and the alarms about the back office."""

import asyncio
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from controller.clock import Clock
from controller.devices.ocpp.back_office.uplink import Office, Uplink
from controller.devices.ocpp.back_office.verdicts import Verdicts
from controller.devices.ocpp.station import Station
from controller.devices.ocpp.transactions import Journal, NotStoredError

_REFUSALS_SHOWN_S = 7 * 86_400
_COUNT_EVERY_S = 3600.0
_CLOSE_S = 3.0
"""How long stopping waits for the answers to messages that are out, so that they are not sent twice."""


class BackOffice:
    """Call `follow` before the central system listens, so that no message is missing from the journal."""

    def __init__(self, journal: Journal, clock: Clock) -> None:
        self._office = Office("", journal, clock, Verdicts())
        self._uplinks: dict[str, tuple[Uplink, asyncio.Task[None]]] = {}
        self._refused, self._counted_at = 0, -math.inf
        self._counting: asyncio.Task[None] | None = None

    def follow(self, url: str | None, stations: Mapping[str, Station]) -> None:
        """Once a cycle, since a reload of the site file may change either."""
        stations = stations if url else {}
        self._office.journal.on_journalled = self._wake if url else None
        if is_moved := (url or "") != self._office.url:
            self._office = replace(self._office, url=url or "", verdicts=Verdicts())
        for id_, (uplink, task) in list(self._uplinks.items()):
            if is_moved or stations.get(id_) is not uplink.station:
                task.cancel()
                uplink.station.proxy = None
                del self._uplinks[id_]
        for id_ in stations.keys() - self._uplinks.keys():
            uplink = stations[id_].proxy = Uplink(stations[id_], self._office)
            self._uplinks[id_] = uplink, asyncio.create_task(uplink.run())
        tick = self._office.clock.monotonic()
        is_due = tick - self._counted_at >= _COUNT_EVERY_S or any(each.has_refusal for each in self._each())
        if is_due and (self._counting is None or self._counting.done()):
            self._counting = asyncio.create_task(self._count_refusals(tick))

    def troubles(self) -> dict[tuple[str, str], str]:
        troubles = {}
        if lost := sorted((each.station.id, each.failure) for each in self._each() if each.failure):
            more = f" and {len(lost) - 1} more" if lost[1:] else ""
            troubles["back-office", "connection"] = (
                f"the back office is lost for station {lost[0][0]}{more} ({lost[0][1]}). "
                "Cars charge as usual, and their transactions wait in the journal"
            )
        if self._refused:
            troubles["back-office", "journal"] = (
                f"the back office has refused starts or stops in the past week ({self._refused} so far); "
                "compare its bill with `wattyard sessions`"
            )
        return troubles

    async def close(self) -> None:
        async def stop(uplink: Uplink, task: asyncio.Task[None]) -> None:
            with suppress(TimeoutError):
                await asyncio.wait_for(uplink.sending.acquire(), _CLOSE_S)
            task.cancel()
            await asyncio.wait([task])

        await asyncio.gather(*(stop(*each) for each in self._uplinks.values()))
        if self._counting:
            self._counting.cancel()

    def _each(self) -> list[Uplink]:
        return [uplink for uplink, _ in self._uplinks.values()]

    def _wake(self, station: str) -> None:
        if station in self._uplinks:
            self._uplinks[station][0].wake()

    async def _count_refusals(self, tick: float) -> None:
        for uplink in self._each():
            uplink.has_refusal = False
        with suppress(NotStoredError):
            since = self._office.clock.now() - _REFUSALS_SHOWN_S
            self._refused, self._counted_at = await self._office.journal.refused_count(since), tick
