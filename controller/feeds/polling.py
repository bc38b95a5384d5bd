"""Keeping prices and forecasts up to date, by watching files and polling URLs. The service runs `Feeds`."""

import asyncio
import importlib
import math
import stat
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote, urlsplit

import structlog

from controller.clock import Clock, as_datetime
from controller.feeds.cache import Cache, FeedData, FeedState, Postponement
from controller.feeds.channels import PRICES, Channel, channels
from controller.feeds.providers import poll_s
from controller.forecast.outlook import Forecaster
from controller.inputs.errors import InputError
from controller.inputs.files import gunzip
from controller.series.series import DAY_S, HOUR_S, Series
from controller.series.source import Source, key_in
from controller.series.tables.documents import load
from controller.site.model import Site
from controller.site.secrets import read_secret

TICK_S = 2.0
"""How often each feed checks whether its file has changed or its next request is due."""

_KEPT_S = 32 * DAY_S
"""Enough for price estimates and for the cost of the month so far."""
_READ_AGAIN_S = 60.0
"""A file that failed is tried again this often even if it has not changed, as the fault may be the disk's."""

log = structlog.get_logger()


class Feeds:
    """All of a site's feeds of prices and forecasts."""

    def __init__(self, site: Site, forecaster: Forecaster, clock: Clock, state_dir: Path | None) -> None:
        """Reads the files and caches, but asks no server.

        The service gives a `state_dir`. A bad file is then one of the `troubles`, and the cache stands in.
        A command that reads the files only once gives None. Then a bad file raises InputError.
        """
        self._readers = [
            (_FileReader if channel.feed.file else _UrlReader)(site, channel, clock, state_dir)
            for channel in channels(site, forecaster)
        ]

    async def run(self) -> None:
        """For ever. Each feed has its own task, so a slow one holds up no other."""

        async def follow(reader: _FeedReader) -> None:
            while True:
                await reader.refresh()
                await asyncio.sleep(TICK_S)

        await asyncio.gather(*map(follow, self._readers), asyncio.Event().wait())

    async def refresh(self) -> None:
        """Do, once, whatever is due."""
        await asyncio.gather(*(reader.refresh() for reader in self._readers))

    def troubles(self) -> Mapping[str, str]:
        """What is wrong now, by feed: "prices", "forecast:load", or "forecast:" and a generator's id."""
        return {reader.name: trouble for reader in self._readers if (trouble := reader.trouble())}


class _FeedReader(ABC):
    """Follows one feed, and gives what it reads to the forecaster."""

    def __init__(self, site: Site, channel: Channel, clock: Clock, state_dir: Path | None) -> None:
        self.name = channel.name
        self._channel = channel
        self._clock = clock
        self._source = Source(
            channel.feed.file or channel.name, channel.feed, key_in(channel.table), site.zone
        )
        self._cache = Cache(state_dir, channel.name, channel.settings) if state_dir else None
        self._state = self._cache.load() if self._cache else FeedState()
        self._failure: str | None = None
        if len(self._state.known.series):
            channel.deliver(self._state.known)

    def trouble(self) -> str | None:
        known = self._state.known.series
        if self._failure or not len(known) or known.ends[-1] > self._clock.now():
            return self._failure
        what = "the prices ended" if self.name == PRICES else "the forecast ended"
        when = as_datetime(known.ends[-1]).isoformat()
        return f"{self._source.name}: {what} at {when}; estimates are used"

    async def refresh(self) -> None:
        try:
            if (fetched := await self._fetch()) is None:
                return
            self._channel.deliver(await asyncio.to_thread(self._keep, fetched))
        except Exception as error:
            # A dead feed never stops control.
            self._fail(error)
        else:
            if self._failure:
                log.info("feed recovered", feed=self.name)
            self._failure = None

    @abstractmethod
    async def _fetch(self) -> FeedData | None:
        """None where nothing is due."""

    def _keep(self, fetched: FeedData) -> FeedData:
        """Add to the cache, and give the part that is recent enough to matter."""
        now, known = self._clock.now(), self._state.known
        if fetched.licence and fetched.licence != known.licence:
            say = log.info if "CC BY" in fetched.licence else log.warning
            say("source and licence of the feed's data", feed=self.name, licence=fetched.licence)
        since = min(now, fetched.series.starts[-1]) - _KEPT_S
        recent = fetched.series.during(since, math.inf)
        merged = known.series.during(since, math.inf).updated(recent)
        self._save(FeedState(replace(fetched, series=merged), now))
        return replace(fetched, series=recent)

    def _save(self, state: FeedState) -> None:
        self._state = state
        if self._cache:
            self._cache.save(state)

    def _fail(self, error: Exception) -> None:
        # An error that we did not word may hold a token.
        is_ours = isinstance(error, InputError)
        cause = str(error) if is_ours else f"{self._source.name}: {type(error).__name__}"
        if cause != self._failure:
            log.warning("feed failed", feed=self.name, cause=cause)
        self._failure = cause


class _FileReader(_FeedReader):
    """A file that is read again when it changes."""

    def __init__(self, site: Site, channel: Channel, clock: Clock, state_dir: Path | None) -> None:
        super().__init__(site, channel, clock, state_dir)
        self._seen = self._read_as = self._signature()
        self._read_at = clock.monotonic()
        try:
            fetched = self._read()
            recent = self._keep(fetched)
            # A back-test replays any part of the file.
            channel.deliver(recent if state_dir else fetched)
        except Exception as error:
            if state_dir is None:
                raise
            self._fail(error)

    async def _fetch(self) -> FeedData | None:
        before, self._seen = self._seen, await asyncio.to_thread(self._signature)
        is_retry = self._failure is not None and self._clock.monotonic() - self._read_at >= _READ_AGAIN_S
        # A file that is still being written is left until it has stood still for a tick.
        if self._seen != before or (self._seen == self._read_as and not is_retry):
            return None
        self._read_as, self._read_at = self._seen, self._clock.monotonic()
        return await asyncio.to_thread(self._read)

    def _read(self) -> FeedData:
        if self._seen and stat.S_ISFIFO(self._seen[0]):
            raise self._source.error("is a pipe, which could keep us waiting for ever; give a file")
        return self._channel.parse(load(self._source), self._source)

    def _signature(self) -> tuple[int, ...]:
        try:
            status = Path(self._source.name).stat()
        except (OSError, ValueError):
            return ()
        return status.st_mode, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class _UrlReader(_FeedReader):
    """An address that is asked at intervals."""

    def __init__(self, site: Site, channel: Channel, clock: Clock, state_dir: Path | None) -> None:
        super().__init__(site, channel, clock, state_dir)
        # httpx is slow to import, which must not happen in the event loop.
        importlib.import_module("controller.feeds.download")
        host = urlsplit(channel.request(None, Series(), clock.now()).url).hostname
        self._source = replace(self._source, name=str(host))
        self._poll_s = poll_s(site, channel.feed)
        self._failures = 0
        # Restarts must not use up a provider's allowance. A wait that is too long means a wrong clock.
        age_s = clock.now() - self._state.time
        wait_s = self._poll_s - age_s if len(self._state.known.series) and 0 <= age_s < self._poll_s else 0
        if (postponed := self._state.postponement) and 0 < postponed.until - clock.now() <= DAY_S:
            wait_s = postponed.until - clock.now()
            self._fail(self._source.error(postponed.cause))
        self._due = clock.monotonic() + wait_s
        try:
            self._token()
        except InputError as error:
            self._fail(error)

    async def _fetch(self) -> FeedData | None:
        from controller.feeds.download import DownloadError, download

        if self._clock.monotonic() < self._due:
            return None
        wait_s = min(max(60, self._poll_s / 30) * 2 ** min(self._failures, 20), max(self._poll_s, HOUR_S))
        self._failures += 1
        try:
            token, now = await asyncio.to_thread(self._token), self._clock.now()
            data = await download(self._channel.request(token, self._state.known.series, now), now)
            if self._channel.feed.provider == "solcast":
                # This answer has used up one of the day's few requests, even if we cannot read it.
                wait_s = self._poll_s
            fetched = await asyncio.to_thread(self._parse, data, token)
            self._failures, wait_s = 0, self._poll_s
        except DownloadError as error:
            wait_s = max(wait_s, error.wait_s, HOUR_S if error.is_bad_token else 0)
            # Only the server's own wait outlasts a restart, so that a mended token is tried at once.
            if error.wait_s:
                postponed = Postponement(now + error.wait_s, str(error))
                await asyncio.to_thread(self._save, replace(self._state, postponement=postponed))
            raise self._source.error(str(error)) from None
        finally:
            self._due = self._clock.monotonic() + wait_s
        return fetched

    def _token(self) -> str | None:
        name = self._channel.feed.token_secret
        return read_secret(name).strip() if name else None

    def _parse(self, data: bytes, token: str | None) -> FeedData:
        from controller.feeds.download import MAX_BYTES

        data = gunzip(data, self._source.name, MAX_BYTES)
        # Messages quote the answer, and an answer may repeat the request. A short token could be data.
        for spelling in {token, quote(token, safe="")} if token and len(token) >= 8 else ():
            data = data.replace(spelling.encode(), b"[token]")
        return self._channel.parse(data, self._source)
