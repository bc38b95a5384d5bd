"""Spread a burst of OCPP messages over many passes of the event loop."""

import asyncio

MESSAGES_PER_PASS = 4
"""A message costs about 1 ms of CPU time, and a control cycle needs some tens of passes."""


class Pacer:
    """Lets a few messages through at a time, in the order in which they came.

    asyncio runs every ready task before it looks at sockets and timers again. Without this, hundreds of
    stations that report in the same moment would hold up the grid meter's reading and the control cycle.
    """

    def __init__(self) -> None:
        self._places = asyncio.Semaphore(MESSAGES_PER_PASS)

    async def wait(self) -> None:
        """Return when the next message may be handled. It never waits for a station."""
        async with self._places:
            await asyncio.sleep(0)
