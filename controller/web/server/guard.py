"""Middleware that checks each request's token, origin, rate and size before any route sees it."""

import hashlib
import json
import math
import time
from dataclasses import dataclass

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from controller.site.web import is_loopback
from controller.web.keys import charger_key
from controller.web.messages import RefusedError, Role, Setup

BODY_BYTES = {"operator": 1_000_000, "driver": 2_000}
_BUCKETS_KEPT = 10_000  # Bounds the memory that clients at many addresses can use.
_HEADERS = {
    "content-security-policy": "default-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "cross-origin-resource-policy": "same-origin",
    # A driver's key is in the page's address.
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}


@dataclass(frozen=True, slots=True)
class Caller:
    """Who sent a request. `role` is None without a valid token."""

    role: Role | None
    address: str
    charger_id: str | None = None


class Rate:
    """A rate limiter, with one token bucket per key."""

    def __init__(self, per_s: float, burst: int) -> None:
        self._apart_s, self._burst = 1 / per_s, burst
        self._full_at: dict[object, float] = {}

    def take(self, key: object) -> None:
        now = time.monotonic()
        full_at = max(self._full_at.get(key, now), now) + self._apart_s
        if (wait_s := full_at - now - self._burst * self._apart_s) > 1e-6:
            raise TooOftenError(math.ceil(wait_s))
        self._full_at.pop(key, None)
        self._full_at[key] = full_at
        if len(self._full_at) > _BUCKETS_KEPT:
            del self._full_at[next(iter(self._full_at))]


class TooOftenError(RefusedError):
    """A caller has exceeded its rate limit."""

    def __init__(self, wait_s: int) -> None:
        super().__init__(429, f"too many requests; try again in {wait_s} s")
        self.wait_s = wait_s


def refusal(error: RefusedError) -> Response:
    headers = {"www-authenticate": "Bearer"} if error.status == 401 else {}
    if isinstance(error, TooOftenError):
        headers["retry-after"] = str(error.wait_s)
    return Response(json.dumps({"detail": error.cause}), error.status, headers, "application/json")


class Tokens:
    """Maps tokens to roles. They are looked up by hash, so that timing reveals nothing about them."""

    def __init__(self, setup: Setup) -> None:
        keys = setup.keys
        self._holders: dict[bytes, tuple[Role, str | None]] = {
            _hash(charger_key(keys.drivers, id_)): ("driver", id_) for id_ in setup.site.chargers
        }
        self._holders[_hash(keys.reader)] = "reader", None
        self._holders[_hash(keys.operator)] = "operator", None

    def holder(self, token: str) -> tuple[Role | None, str | None]:
        """Return the token's role and, for a driver, the charger's id."""
        return self._holders.get(_hash(token), (None, None))


class Guard:
    """The ASGI middleware. It also adds the security headers to every response."""

    def __init__(self, app: ASGIApp, setup: Setup, tokens: Tokens) -> None:
        self._app, self._web, self._tokens = app, setup.site.web, tokens
        self._requests = Rate(50, 500)
        # Drivers get a low rate, because each of their changes causes a new plan.
        self._changes = {"operator": Rate(10, 100), "driver": Rate(1 / 30, 10)}
        self._all_drivers = Rate(2, 30)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request = Request(scope, receive)
        request.state.caller = caller = self._caller(request)
        try:
            # Each role has its own allowance, so a stranger at the same address cannot use it up.
            self._requests.take(caller)
            if request.method not in ("GET", "HEAD"):
                receive = _replaying(await self._body_of_change(request, caller), receive)
        except RefusedError as error:
            await refusal(error)(scope, receive, send_with_headers)
        except ClientDisconnect:
            return
        else:
            await self._app(scope, receive, send_with_headers)

    def _caller(self, request: Request) -> Caller:
        address = request.client.host[:64] if request.client else ""
        if "authorization" not in request.headers:
            return Caller("reader" if self._is_from_this_machine(request.headers) else None, address)
        scheme, _, token = request.headers["authorization"].partition(" ")
        role, charger_id = self._tokens.holder(token.strip()) if scheme.lower() == "bearer" else (None, None)
        return Caller(role, address, charger_id)

    def _is_from_this_machine(self, headers: Headers) -> bool:
        """Whether a request is local: not through a proxy, and not by a name rebound to loopback."""
        host = headers.get("host", "")
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        is_forwarded = any(each in headers for each in ("forwarded", "x-forwarded-for", "x-real-ip"))
        return self._web.is_private and is_loopback(name) and not is_forwarded

    def _is_cross_site(self, headers: Headers) -> bool:
        if "sec-fetch-site" in headers:
            return headers["sec-fetch-site"] not in ("same-origin", "none")
        host = headers.get("host")
        return "origin" in headers and headers["origin"] not in (
            f"http://{host}",
            f"https://{host}",
            self._web.public_url,
        )

    async def _body_of_change(self, request: Request, caller: Caller) -> bytes:
        if caller.role is None or "authorization" not in request.headers:
            raise RefusedError(401, "a change needs the operator's token, or a charger's key")
        if caller.role == "reader":
            raise RefusedError(403, "this token only reads")
        if self._is_cross_site(request.headers):
            raise RefusedError(403, "another site's page may not change anything")
        self._changes[caller.role].take(caller.charger_id)
        if caller.role == "driver":
            self._all_drivers.take(None)
        most_bytes = BODY_BYTES[caller.role]
        too_large = RefusedError(413, f"the body is larger than the limit of {most_bytes:,} bytes")
        if int(request.headers.get("content-length", 0)) > most_bytes:
            raise too_large
        body = bytearray()
        async for chunk in request.stream():
            body += chunk
            if len(body) > most_bytes:
                raise too_large
        if body and "json" not in request.headers.get("content-type", "").lower():
            raise RefusedError(415, "the body must be JSON, sent with Content-Type: application/json")
        return bytes(body)


def _replaying(body: bytes, receive: Receive) -> Receive:
    waiting = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay


def _hash(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()
