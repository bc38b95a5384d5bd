"""Finding the cause in the body of a provider's error, without repeating a secret."""

import html
import json
import re
from urllib.parse import quote, unquote, urlsplit

from controller.feeds.providers import HttpRequest

_CAUSE_KEYS = ("response_status", "errors", "error", "reason", "detail", "message", "msg", "text")
"""Where providers' JSON has the cause, from the outermost key to the innermost."""
_SHOWN_CHARACTERS = 200
_SHORTEST_KEY = 8
"""A part of the address with this many characters could be a key."""


def cause_in(body: bytes, request: HttpRequest) -> str:
    """One short line of the server's own words. It is empty where the body has none."""
    text = body.decode(errors="replace").strip()
    if text.startswith("<"):
        # ENTSO-E's XML has the cause in <text>, and a proxy's web page in <title>.
        found = re.search(r"<(?:text|title)>([^<]*)<", text, re.IGNORECASE)
        text = html.unescape(found[1]) if found else ""
    elif text.startswith(("{", "[")):
        try:
            text = _message(json.loads(text))
        except (ValueError, RecursionError):
            text = ""
    for secret in sorted(_secrets(request), key=len, reverse=True):
        text = re.sub(re.escape(secret), "…", text, flags=re.IGNORECASE)
    line = " ".join("".join(each if each.isprintable() else " " for each in text).split())
    return line[:_SHOWN_CHARACTERS]


def _message(value: object) -> str:
    if isinstance(value, dict):
        return next(filter(None, (_message(value.get(key)) for key in _CAUSE_KEYS)), "")
    if isinstance(value, list):
        return _message(value[0]) if value else ""
    return value if isinstance(value, str) else ""


def _secrets(request: HttpRequest) -> set[str]:
    """An error may repeat the request, and a user may have written a key straight into the address."""
    url = urlsplit(request.url)
    parts = [*url.path.split("/"), *(pair.partition("=")[2] for pair in url.query.split("&"))]
    secrets = {part for part in parts if len(part) >= _SHORTEST_KEY}
    secrets |= set(filter(None, (request.token, url.password)))
    return {spelling for each in secrets for spelling in (each, unquote(each), quote(each, safe=""))}
