"""Opens one station's WebSocket to the back office, under the station's own id."""

import asyncio
import base64
import logging
import ssl
from contextlib import suppress
from functools import cache
from urllib.parse import quote

from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.typing import Subprotocol

from controller.devices.ocpp.events import Version
from controller.devices.ocpp.rpc import MAX_FRAME_BYTES, CallError, OfficeSocket
from controller.devices.sockets import cause_of
from controller.inputs.errors import InputError
from controller.site.ocpp import password_secret_of
from controller.site.secrets import read_secret

SHARED_SECRET = "OCPP_BACK_OFFICE_PASSWORD"
_OPEN_S = 15.0
# The library would log frames, with their tags, at its lowest level. This logger is outside the hierarchy.
_SILENT = logging.Logger("back-office-websockets", logging.CRITICAL + 1)


class _ConnectWithoutRedirects(connect):
    """The password and the tags go only to the address in the site file."""

    def process_redirect(self, exc: Exception) -> Exception | str:
        return exc


def password_for(station: str) -> str | None:
    """From its own secret, or else from the one for all stations."""
    own = password_secret_of(station, None).replace("OCPP_PASSWORD", SHARED_SECRET, 1)
    for name in (own, SHARED_SECRET):
        with suppress(InputError):
            return read_secret(name)
    return None


@cache
def _tls_context() -> ssl.SSLContext:
    """One for all stations, since loading the system's authorities takes a tenth of a second."""
    return ssl.create_default_context()


async def dial(url: str, station: str, version: Version, password: str | None) -> OfficeSocket:
    """Raises `CallError` with a cause for the alarm."""
    credentials = base64.b64encode(f"{station}:{password}".encode(errors="surrogateescape")).decode()
    tls = await asyncio.to_thread(_tls_context) if url.startswith("wss:") else None
    try:
        socket = await _ConnectWithoutRedirects(
            f"{url.rstrip('/')}/{quote(station, safe='')}",
            subprotocols=[Subprotocol(f"ocpp{version}")],
            additional_headers={"Authorization": f"Basic {credentials}"} if password else None,
            ssl=tls,
            proxy=None,
            compression=None,
            open_timeout=_OPEN_S,
            max_size=MAX_FRAME_BYTES,
            create_connection=OfficeSocket,
            logger=_SILENT,
        )
    except InvalidStatus as error:
        status = error.response.status_code
        hint = f"; check the secret {SHARED_SECRET}" if status in (401, 403) else ""
        raise CallError(f"it answers with HTTP {status}{hint}") from None
    except TimeoutError:
        raise CallError(f"no connection within {_OPEN_S:g} s") from None
    except ssl.SSLCertVerificationError as error:
        raise CallError(f"its certificate is not trusted: {error.verify_message}") from None
    except OSError as error:
        raise CallError(cause_of(error)) from None
    except (WebSocketException, EOFError):
        raise CallError("it does not answer as a WebSocket server") from None
    assert isinstance(socket, OfficeSocket)
    if socket.subprotocol is None and version != "1.6":
        socket.transport.abort()
        raise CallError(f"it does not speak OCPP {version}, as the station does")
    return socket
