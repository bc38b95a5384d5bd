"""One GET with a deadline and a size limit, whose errors never show the address or the token."""

import asyncio
import logging
import os
from email.utils import parsedate_to_datetime
from functools import cache
from http import HTTPStatus
from ssl import SSLContext, SSLError

import httpx

from controller.forecast.providers import Request

TIMEOUT_S = 30.0
MAX_BYTES = 8_000_000

_MAX_REDIRECTS = 3
_LOOPBACK = ("localhost", "127.0.0.1", "::1")

# It logs every address in full.
logging.getLogger("httpx").setLevel(logging.CRITICAL + 1)


class DownloadError(Exception):
    def __init__(self, cause: str, wait_s: float = 0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s
        """Asking again any sooner would be useless, or unwelcome."""


@cache
def _certificates() -> SSLContext:
    return httpx.create_ssl_context()


async def download(request: Request, now: float) -> bytes:
    """The body as it was sent: perhaps gzip, which the reader unpacks within its own limit."""
    try:
        async with asyncio.timeout(TIMEOUT_S):
            return await _get(request, now)
    except (TimeoutError, httpx.TimeoutException):
        raise DownloadError(f"gave no whole answer within {TIMEOUT_S:g} s") from None
    except httpx.ConnectError as error:
        raise DownloadError(f"cannot be reached{_reason(error)}") from None
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise DownloadError(f"the exchange failed ({type(error).__name__})") from None


async def _get(request: Request, now: float) -> bytes:
    headers = {"Accept-Encoding": "gzip", "User-Agent": "wattyard"}
    if request.bearer:
        headers["Authorization"] = f"Bearer {request.bearer}"
    uses_proxy = httpx.URL(request.url).host not in _LOOPBACK
    client = await asyncio.to_thread(
        lambda: httpx.AsyncClient(verify=_certificates(), timeout=None, trust_env=uses_proxy)
    )
    async with client:
        sent = client.build_request("GET", request.url, headers=headers)
        # httpx would follow redirects too, but it reads their bodies without a limit.
        for _ in range(_MAX_REDIRECTS + 1):
            response = await client.send(sent, stream=True)
            try:
                if response.next_request is None:
                    return await _body(response, now)
            finally:
                await response.aclose()
            if sent.url.scheme == "https" and response.next_request.url.scheme != "https":
                raise DownloadError("redirects to an address without encryption")
            sent = response.next_request
    raise DownloadError(f"redirects more than {_MAX_REDIRECTS} times")


async def _body(response: httpx.Response, now: float) -> bytes:
    status = response.status_code
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        raise DownloadError(f"answered {status}; check the token", wait_s=3600)
    if status != HTTPStatus.OK:
        phrase = httpx.codes.get_reason_phrase(status)
        raise DownloadError(
            f"answered {status} {phrase}".strip(), _asked_wait_s(response.headers.get("Retry-After", ""), now)
        )
    body = bytearray()
    async for chunk in response.aiter_raw():
        body += chunk
        if len(body) > MAX_BYTES:
            raise DownloadError(f"its answer is larger than the limit of {MAX_BYTES / 1e6:g} MB")
    return bytes(body)


def _asked_wait_s(text: str, now: float) -> float:
    try:
        wait_s = float(text) if text.isdecimal() else parsedate_to_datetime(text).timestamp() - now
    except (ValueError, OverflowError):
        return 0
    return min(wait_s, 86_400)


def _reason(error: BaseException | None) -> str:
    """The system's own words, which name no address."""
    while error is not None:
        if isinstance(error, SSLError):
            return f": TLS failed, {error.reason}"
        if isinstance(error, OSError) and error.errno:
            return f": {os.strerror(error.errno) if error.errno > 0 else error.strerror}"
        error = error.__cause__ or error.__context__
    return ""
