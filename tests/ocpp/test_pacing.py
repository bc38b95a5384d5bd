"""A burst of messages leaves the event loop free for other work."""

import asyncio

from controller.devices.ocpp.pacing import MESSAGES_PER_PASS, Pacer


async def test_a_burst_is_handled_in_order_and_only_a_few_in_each_pass_of_the_loop():
    pacer, handled = Pacer(), []

    async def handle(number):
        await pacer.wait()
        handled.append(number)

    burst = asyncio.gather(*map(handle, range(200)))
    while not burst.done():
        before = len(handled)
        await asyncio.sleep(0)
        assert len(handled) - before <= MESSAGES_PER_PASS
    assert handled == list(range(200))
