"""The Modbus TCP connection that all devices at one host and port share."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from controller.devices.device import Device
from controller.devices.modbus.registers import Block
from controller.devices.sockets import cause_of, reset
from controller.devices.timeouts import device_timeout

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path to this unit id",
    11: "this unit id does not answer the gateway",
}


class LinkError(Exception):
    """A Modbus request failed."""


class NoConnectionError(LinkError):
    """Nothing listens at the endpoint."""


class SilenceError(LinkError):
    """The request went out, and no answer came."""


class ModbusRefusedError(LinkError):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code} ({_EXCEPTIONS.get(code, 'unknown')})")
        self.code = code


class ModbusConnection:
    """Sends one request at a time. Hold `lock` around a request, or a sequence that must stay together."""

    def __init__(self, devices: Sequence[Device], *, paced: bool = True) -> None:
        settings = [each.profile.modbus for each in devices if each.profile.modbus and paced]
        self.lock = asyncio.Lock()
        self.is_shared = len(devices) > 1
        self.generation = 0
        """Counts the connections made. A device that was reached over an earlier one may have restarted."""
        self._address = devices[0].address
        self._request_gap_s = max((each.request_gap_s for each in settings), default=0)
        self._connect_delay_s = max((each.connect_delay_s for each in settings), default=0)
        self._client: AsyncModbusTcpClient | None = None
        self._quiet_until = 0.0
        self._was_silent = False
        self._booked_at = -math.inf

    async def read(self, block: Block, timeout_s: float) -> list[int]:
        client = await self._connected(timeout_s)
        read = client.read_input_registers if block.table == "input" else client.read_holding_registers
        answer = await self._ask(
            partial(read, block.address, count=block.count, device_id=block.unit), timeout_s
        )
        if len(answer.registers) != block.count:
            raise LinkError(f"answered with {len(answer.registers)} registers in place of {block.count}")
        return list(answer.registers)

    async def write(self, unit: int, address: int, words: list[int], function: int, timeout_s: float) -> None:
        client = await self._connected(timeout_s)
        # If this one goes unanswered, drop the connection at once so that it cannot arrive late.
        self._was_silent = True
        if function == 6:
            await self._ask(partial(client.write_register, address, words[0], device_id=unit), timeout_s)
        else:
            await self._ask(partial(client.write_registers, address, words, device_id=unit), timeout_s)

    def book_retry(self, now: float, timeout_s: float) -> float:
        """Return when to retry a silent device. Retries take at most a fifth of the connection's time."""
        self._booked_at = max(now, self._booked_at) + 5 * timeout_s
        return self._booked_at

    def close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    async def _connected(self, timeout_s: float) -> AsyncModbusTcpClient:
        loop = asyncio.get_running_loop()
        if not (self._client and self._client.connected):
            self.close()
            # We handle timeouts, retries and reconnecting, because pymodbus would stall a cycle or give up.
            client = AsyncModbusTcpClient(
                self._address.host,
                port=self._address.port,
                timeout=3600,
                retries=0,
                reconnect_delay=0,
                trace_connect=lambda is_up: None if is_up else self._fail_request(client),
            )
            try:
                async with device_timeout(timeout_s):
                    await loop.create_connection(lambda: client.ctx, self._address.host, self._address.port)
            except OSError as error:
                raise NoConnectionError(
                    f"cannot connect to {self._address.endpoint}: {cause_of(error)}"
                ) from None
            self._client, self._was_silent = client, False
            self.generation += 1
            self._quiet_until = loop.time() + self._connect_delay_s
        client = self._client
        if (wait_s := self._quiet_until - loop.time()) > 0:
            await asyncio.sleep(wait_s)
        return client

    @staticmethod
    def _fail_request(client: AsyncModbusTcpClient) -> None:
        """Fail the open request at once. pymodbus would wait for its timeout on a closed connection."""
        answer = client.ctx.response_future
        if not answer.done():
            answer.set_exception(ConnectionError())
            answer.exception()

    async def _ask(self, request: Callable[[], Awaitable[ModbusPDU]], timeout_s: float) -> ModbusPDU:
        try:
            async with device_timeout(timeout_s):
                answer = await request()
        except TimeoutError:
            # One silent unit behind a gateway is no reason to drop the others' connection.
            if self._was_silent or not self.is_shared:
                self._reset()
            self._was_silent = True
            raise SilenceError(f"no answer within {timeout_s:g} s") from None
        except (ModbusException, OSError):
            self._reset()
            raise LinkError("the connection was lost, or the answer was not Modbus") from None
        finally:
            self._quiet_until = asyncio.get_running_loop().time() + self._request_gap_s
        self._was_silent = False
        if answer.isError():
            raise ModbusRefusedError(answer.exception_code)
        return answer

    def _reset(self) -> None:
        if self._client:
            reset(self._client.ctx.transport)
        self.close()
