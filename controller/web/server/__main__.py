"""The web process's entry point. Its arguments are the listening socket and the link to the controller."""

import asyncio
import contextlib
import gc
import logging
import os
import socket
import sys

import uvicorn

from controller.logs import configure_logs
from controller.web.messages import Setup, receive, send
from controller.web.server.app import make_app
from controller.web.server.connections import HttpConnection
from controller.web.server.link import ControllerLink

_CHARGERS_PER_S = 250
"""A view of a larger site is refreshed less often than each second, to bound the controller's work."""


async def main(listener: socket.socket, line: socket.socket) -> None:
    reader, writer = await asyncio.open_connection(sock=line)
    setup: Setup = await receive(reader)
    configure_logs(setup.log_level)
    # uvicorn warns of every malformed request, which would let any client fill the log.
    logging.getLogger("uvicorn").setLevel(logging.ERROR)
    link = ControllerLink(reader, writer, fresh_s=max(1.0, len(setup.site.chargers) / _CHARGERS_PER_S))
    config = uvicorn.Config(
        make_app(setup, link),
        http=HttpConnection,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=setup.site.web.public_url is not None,
        forwarded_allow_ips=["127.0.0.1", "::1"],
        backlog=128,
    )
    gc.freeze()
    await send(writer, "ready")
    server = asyncio.create_task(uvicorn.Server(config).serve([listener]))
    await asyncio.wait([server, asyncio.create_task(link.listen())], return_when=asyncio.FIRST_COMPLETED)
    if server.done():
        server.result()
    # The next controller needs the port at once, and there is nothing here to save.
    os._exit(0)


if __name__ == "__main__":
    # The control cycle and the planner come first.
    os.nice(10)
    # The controller may be gone before this process is ready.
    with contextlib.suppress(EOFError, ConnectionError):
        asyncio.run(main(*(socket.socket(fileno=int(handle)) for handle in sys.argv[1:])))
