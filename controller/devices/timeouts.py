"""Waiting for devices, and ceasing to."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

_TICKS = 10


@asynccontextmanager
async def patience(seconds: float) -> AsyncIterator[None]:
    """Like `asyncio.timeout`, but a blocked event loop or a starved process costs only one tick in ten.

    Otherwise a busy moment on this machine would look like every device failing at once.
    """
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle
    async with asyncio.timeout(None) as limit:

        def tick(left: int) -> None:
            nonlocal timer
            if left:
                timer = loop.call_later(seconds / _TICKS, tick, left - 1)
            else:
                limit.reschedule(loop.time())

        timer = loop.call_later(seconds / _TICKS, tick, _TICKS - 1)
        try:
            yield
        finally:
            timer.cancel()


async def end(task: asyncio.Task[None] | None, grace_s: float) -> None:
    """Cancel a task and wait for it. `wait_for` in the libraries can swallow a cancellation, so insist."""
    while task and not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=grace_s)
