"""Keeping prices and forecasts fresh, from files that change and addresses that are polled."""

import asyncio
import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote, urlsplit

import structlog

from controller.clock import Clock, as_datetime
from controller.forecast.cache import Cache, Delivery
from controller.forecast.channels import PRICES, Channel, channels
from controller.forecast.outlook import Forecaster
from controller.forecast.prices import ESTIMATE_DAYS
from controller.forecast.providers import poll_s
from controller.inputs.errors import InputError
from controller.inputs.files import gunzip
from controller.series.documents import load
from controller.series.series import DAY_S, HOUR_S, Series
from controller.series.source import Source, key_in
from controller.site.model import Site
from controller.site.secrets import read_secret

TICK_S = 2.0

_KEPT_S = (ESTIMATE_DAYS + 2) * DAY_S

log = structlog.get_logger()


class Feeds:
    def __init__(self, site: Site, forecaster: Forecaster, clock: Clock, state_dir: Path | None) -> None:
        """Reads the files and caches, but asks no server. With no `state_dir` nothing is cached."""
        self._watches = [
            (_FileWatch if channel.feed.file else _Poll)(site, channel, clock, state_dir)
            for channel in channels(site, forecaster)
        ]

    async def run(self) -> None:
        """For ever. Each feed has its own task, so a slow one holds up no other."""

        async def follow(watch: _Watch) -> None:
            while True:
                await watch.refresh()
                await asyncio.sleep(TICK_S)

        await asyncio.gather(*map(follow, self._watches), asyncio.Event().wait())

    async def refresh(self) -> None:
        """Do, once, whatever is due."""
        await asyncio.gather(*(watch.refresh() for watch in self._watches))

    def troubles(self) -> Mapping[str, str]:
        """What is wrong now, by feed: "prices", "forecast:load", or "forecast:" and a generator's id."""
        return {watch.name: trouble for watch in self._watches if (trouble := watch.trouble())}


class _Watch(ABC):
    def __init__(self, site: Site, channel: Channel, clock: Clock, state_dir: Path | None) -> None:
        self.name = channel.name
        self._channel = channel
        self._clock = clock
        self._source = Source(
            channel.feed.file or channel.name, channel.feed, key_in(channel.table), site.zone
        )
        self._cache = Cache(state_dir, channel.name, channel.settings) if state_dir else None
        self._known = Series()
        self._failure: str | None = None
        self._cached_at = -math.inf
        if self._cache and (cached := self._cache.load()):
            self._known, self._cached_at = cached[0].series, cached[1]
            channel.deliver(cached[0])

    def trouble(self) -> str | None:
        if self._failure or not len(self._known) or self._known.ends[-1] > self._clock.now():
            return self._failure
        what = "the prices ended" if self.name == PRICES else "the forecast ended"
        when = as_datetime(self._known.ends[-1]).isoformat()
        return f"{self._source.name}: {what} at {when}; estimates are used"

    async def refresh(self) -> None:
        try:
            if (delivery := await self._fetch()) is None:
                return
            recent = await asyncio.to_thread(self._keep, delivery)
            self._channel.deliver(recent)
        except Exception as error:
            # A dead feed never stops control. An error that we did not word may hold a token.
            self._fail(
                str(error)
                if isinstance(error, InputError)
                else f"{self._source.name}: {type(error).__name__}"
            )
        else:
            if self._failure:
                log.info("feed recovered", feed=self.name)
            self._failure = None

    @abstractmethod
    async def _fetch(self) -> Delivery | None:
        """None where nothing is due."""

    def _keep(self, delivery: Delivery) -> Delivery:
        """Add to the cache, and give the part that is recent enough to matter."""
        now = self._clock.now()
        since = min(now, delivery.series.starts[-1]) - _KEPT_S
        recent = replace(delivery, series=delivery.series.during(since, math.inf))
        self._known = self._known.during(since, math.inf).updated(recent.series)
        if self._cache:
            self._cache.save(replace(delivery, series=self._known), now)
        return recent

    def _fail(self, cause: str) -> None:
        if cause != self._failure:
            log.warning("feed failed", feed=self.name, cause=cause)
        self._failure = cause


class _FileWatch(_Watch):
    def __init__(self, site: Site, channel: Channel, clock: Clock, state_dir: Path | None) -> None:
        super().__init__(site, channel, clock, state_dir)
        self._seen = self._read_as = self._signature()
        delivery = self._read()
        self._keep(delivery)
        channel.deliver(delivery)

    async def _fetch(self) -> Delivery | None:
        before, self._seen = self._seen, await asyncio.to_thread(self._signature)
        # A file that is still being written is left until it has stood still for a tick.
        if self._seen != before or self._seen == self._read_as:
            return None
        self._read_as = self._seen
        return await asyncio.to_thread(self._read)

    def _read(self) -> Delivery:
        return self._channel.parse(load(self._source), self._source)

    def _signature(self) -> tuple[int, ...]:
        try:
            status = Path(self._source.name).stat()
        except (OSError, ValueError):
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class _Poll(_Watch):
    def __init__(self, site: Site, channel: Channel, clock: Clock, state_dir: Path | None) -> None:
        super().__init__(site, channel, clock, state_dir)
        # httpx is slow to import, which must not happen in the event loop.
        importlib.import_module("controller.forecast.download")
        host = urlsplit(channel.request(None, Series(), clock.now()).url).hostname
        self._source = replace(self._source, name=str(host))
        self._poll_s = poll_s(channel.feed)
        self._failures = 0
        # Restarts must not use up a provider's allowance.
        age_s = clock.now() - self._cached_at
        self._due = clock.monotonic() + (self._poll_s - age_s if 0 <= age_s < self._poll_s else 0)
        try:
            self._token()
        except InputError as error:
            self._fail(str(error))

    async def _fetch(self) -> Delivery | None:
        from controller.forecast.download import DownloadError, download

        if self._clock.monotonic() < self._due:
            return None
        wait_s = min(max(60, self._poll_s / 30) * 2 ** min(self._failures, 20), max(self._poll_s, HOUR_S))
        self._failures += 1
        try:
            token, now = await asyncio.to_thread(self._token), self._clock.now()
            data = await download(self._channel.request(token, self._known, now), now)
            delivery = await asyncio.to_thread(self._parse, data, token)
            self._failures, wait_s = 0, self._poll_s
        except DownloadError as error:
            wait_s = max(wait_s, error.wait_s)
            raise self._source.error(str(error)) from None
        finally:
            self._due = self._clock.monotonic() + wait_s
        return delivery

    def _token(self) -> str | None:
        name = self._channel.feed.token_secret
        return read_secret(name).strip() if name else None

    def _parse(self, data: bytes, token: str | None) -> Delivery:
        from controller.forecast.download import MAX_BYTES

        data = gunzip(data, self._source.name, MAX_BYTES)
        # Messages quote the answer, and an answer may repeat the request. A short token could be data.
        for spelling in {token, quote(token, safe="")} if token and len(token) >= 8 else ():
            data = data.replace(spelling.encode(), b"[token]")
        return self._channel.parse(data, self._source)
