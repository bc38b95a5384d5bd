"""Start the web process, answer its requests, and restart it if it ends.

The controller opens the port and passes it on, and never reads from a client itself. Whatever clients do, it
only has to answer a few messages a second from one process of lower priority.
"""

import asyncio
import contextlib
import logging
import os
import socket
import sys
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path
from typing import Literal

import structlog

from controller.control.service import Service
from controller.inputs.errors import InputError
from controller.site.web import Web
from controller.web.controller_side import ControllerSide
from controller.web.keys import Keys, load_keys
from controller.web.messages import RefusedError, Setup, View, WebCommand, receive, send

log = structlog.get_logger()

RETRY_S = 5.0  # The wait before the web process is started again.
_ALARM = ("web", "server")
_BACKLOG = 256  # Connections that may wait while the web process starts.
_REST = 20
"""After each view, wait this many times as long as it took. So views cost at most 5 % of the loop."""


class WebSupervisor:
    """Owns the listening socket and the web process. A failure raises an alarm."""

    def __init__(
        self, service: Service, state_dir: Path, mode: Literal["live", "dry-run", "simulated"]
    ) -> None:
        self.controller_side = ControllerSide(service)
        self.url: str | None = None
        """For a browser on this machine. None while the port cannot be opened."""
        self.keys: Keys | None = None
        self.process: asyncio.subprocess.Process | None = None
        self._service, self._state_dir, self._mode = service, state_dir, mode
        self._web = service.controller.site.web
        if mode == "simulated":
            # A simulation must not use the real site's tokens or public address.
            self._web = Web(listen=self._web.listen)
        self._listener: socket.socket | None = None

    async def open(self) -> None:
        """Load the keys and open the port, or else raise an alarm."""
        try:
            self.keys = await asyncio.to_thread(load_keys, self._web, self._state_dir)
            self._listener = self._listener or await asyncio.to_thread(self._listen)
        except InputError as error:
            self._service.troubles[_ALARM] = str(error)
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "not a host name"
            self._service.troubles[_ALARM] = f"cannot listen on {self._web.listen}: {cause}"
        else:
            host, port = self._listener.getsockname()[:2]
            host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
            self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    async def run(self) -> None:
        """Keep the web process running until cancelled. No fault here may stop control."""
        while True:
            if self._listener and self.keys:
                try:
                    if self._mode == "simulated":
                        await _first_client(self._listener)
                    await self._serve(self._listener, self.keys)
                except (EOFError, OSError):
                    self._service.troubles[_ALARM] = "the web process ended; it will be started again"
                except Exception:
                    log.exception("web fault")
                    self._service.troubles[_ALARM] = "the web process was stopped after a fault; see the log"
            await asyncio.sleep(RETRY_S)
            await self.open()

    def close(self) -> None:
        self._service.watchers.remove(self.controller_side.count_cycle)
        self._service.troubles.pop(_ALARM, None)
        if self._listener:
            self._listener.close()

    def _listen(self) -> socket.socket:
        try:
            return _bound(self._web.host, self._web.port)
        except OSError:
            if self._mode != "simulated":
                raise
            return _bound("127.0.0.1", 0)

    async def _serve(self, listener: socket.socket, keys: Keys) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            handles = listener.fileno(), theirs.fileno()
            self.process = process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "controller.web.server", *map(str, handles)),
                stdin=asyncio.subprocess.DEVNULL,
                stdout=asyncio.subprocess.DEVNULL,
                pass_fds=handles,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                # Ctrl-C then reaches only the controller, which shuts down in order.
                start_new_session=True,
            )
            try:
                theirs.close()
                reader, writer = await asyncio.open_connection(sock=ours)
                with contextlib.closing(writer):
                    site = self._service.controller.site.model_copy(update={"web": self._web})
                    level = logging.getLogger().level
                    recorder = self._service.recorder
                    mode = "simulated" if recorder and recorder.rehearsal == "simulated" else self._mode
                    await send(writer, Setup(site, self._state_dir, keys, mode, level))
                    await receive(reader)
                    self._service.troubles.pop(_ALARM, None)
                    log.info("serving the dashboard", url=self.url)
                    await self._answer(reader, writer)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    process.kill()
                await process.wait()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """One question at a time, so that nothing can pile up in the control loop."""
        seen: View | None = None
        while True:
            question = await receive(reader)
            answer: object
            cost_s = 0.0
            try:
                if isinstance(question, WebCommand):
                    answer = await self.controller_side.carry_out(question)
                else:
                    began = time.thread_time()
                    view = self.controller_side.view()
                    cost_s = time.thread_time() - began
                    # Send the plan only when it has changed, because it is the largest part.
                    is_known = bool(seen and seen.ahead and view.ahead and seen.ahead.plan is view.ahead.plan)
                    answer, seen = (replace(view, ahead=None) if is_known else view, is_known), view
            except RefusedError as refusal:
                answer = refusal
            await send(writer, answer)
            await asyncio.sleep(_REST * cost_s)


@contextlib.asynccontextmanager
async def serving(
    service: Service, state_dir: Path, mode: Literal["live", "dry-run", "simulated"] = "live"
) -> AsyncIterator[WebSupervisor]:
    """Run the web server. Enter this before the first cycle, because it restores a stored pause.

    A simulation takes any free port where its own is taken, and starts the process for its first visitor.
    """
    supervisor = WebSupervisor(service, state_dir, mode)
    with contextlib.closing(supervisor):
        await supervisor.controller_side.restore()
        await supervisor.open()
        task = asyncio.create_task(supervisor.run())
        try:
            yield supervisor
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)


def _bound(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::")


async def _first_client(listener: socket.socket) -> None:
    loop, connected = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(listener, connected.set)
    try:
        await connected.wait()
    finally:
        loop.remove_reader(listener)
