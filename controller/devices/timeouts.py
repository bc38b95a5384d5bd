"""Timeouts for device requests, and cancelling of tasks."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

_TICKS = 10  # A timeout is counted in this many parts.


@asynccontextmanager
async def device_timeout(seconds: float) -> AsyncIterator[None]:
    """Like `asyncio.timeout`, but a stall of the event loop uses up at most a tenth of the time.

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
    """Cancel a task until it ends. One cancellation can be swallowed by `wait_for` in a library."""
    while task and not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=grace_s)
