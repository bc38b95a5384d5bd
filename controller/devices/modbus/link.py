"""Polling and commanding one Modbus device."""

import asyncio
import math
from collections.abc import Iterable, Iterator

from controller.clock import Clock
from controller.devices.client import DeviceClient, SetpointWrite
from controller.devices.commands import Commands, WriteResult, Writes
from controller.devices.modbus import sunspec
from controller.devices.modbus.connection import LinkError, ModbusConnection, ModbusRefusedError, SilenceError
from controller.devices.modbus.layout import Candidates, RegisterLayout, models_of
from controller.devices.modbus.registers import Block, Cell, Image, blocks_for, locate
from controller.devices.profiles.points import Condition
from controller.devices.profiles.schema import Modbus
from controller.devices.timeouts import end

QUICK_TRIES = 3  # Failed polls in a row, after which a device is polled only every `RETRY_S`.
RETRY_S = 2
LOOK_AGAIN_S = 20
"""How often models and variants are discovered again while a device has no reading or no control."""
ASK_AGAIN_S = 300
"""The same, for a working device whose variant cannot be read. A part of it may still be starting up."""
LOCKSTEP_RETRY_TIMEOUT_S = 0.1  # Short, so that a silent device does not slow a simulation.
_CYCLE_S = 1
"""A write whose turn comes within this time is waited for. Otherwise the next cycle brings it again."""
_NOT_THERE = (1, 2, 3, 10, 11)
"""The Modbus exceptions that mean a register or unit id does not exist. Others may be temporary."""


class ModbusLink:
    """The `Link` to one Modbus device. It may share its connection with other devices."""

    def __init__(
        self, client: DeviceClient, connection: ModbusConnection, clock: Clock, *, lockstep: bool
    ) -> None:
        self.clients = (client,)
        self._client = client
        self._device = client.device
        self._modbus = client.device.profile.modbus or Modbus()
        self._is_sunspec = any(point.point for _, point in client.device.profile.points())
        self._connection = connection
        self._clock = clock
        self._lockstep = lockstep
        self._layout: RegisterLayout | None = None
        self._generation = 0
        self._polling: asyncio.Task[None] | None = None
        self._due_at = -math.inf
        self._failures = 0
        self._looked_at = -math.inf
        self._variants: set[str] = set()
        self._is_variant_unsure = False
        self._reading = asyncio.Lock()
        self._next_read_at = -math.inf
        """By the event loop's time."""

    def start(self) -> asyncio.Future[None]:
        self._polling = asyncio.create_task(self._poll())
        return self._polling

    def poll(self) -> asyncio.Future[None] | None:
        if self._polling and not self._polling.done():
            return self._polling if self._lockstep else None
        if self._clock.monotonic() < self._due_at:
            return None
        polling = self.start()
        return polling if self._lockstep or not self._failures else None

    def collect(self) -> None:
        """Do nothing: each poll has already updated the client."""

    def batches(self, orders: list[SetpointWrite[Commands]]) -> list[list[SetpointWrite[Commands]]]:
        return [orders]

    async def write(self, orders: list[SetpointWrite[Commands]]) -> None:
        (order,) = orders
        if self._failures >= QUICK_TRIES:
            order.commands.fail("the device cannot be reached")
            return
        try:
            layout = self._layout or await self._find_layout()
            if not self._lockstep and 0 < (wait_s := order.commands.wait_s) < _CYCLE_S:
                await asyncio.sleep(wait_s)
            async with self._connection.lock:
                if not order.is_current or order.commands is not self._client.commands:
                    return
                # Scale factors can change at any time, so they are read just before they are used.
                scaled = [each for each in layout.steps if each.factor_address is not None]
                image: dict[Cell, int] = {}
                for block in blocks_for(scaled, self._modbus):
                    image |= await self._read(block)
                self._check_models(layout, image)
                if (writes := order.take()) is not None:
                    order.commands.finish(order.power_kw, await self._send(writes, layout, image))
        except LinkError as error:
            order.commands.fail(str(error))

    async def close(self) -> None:
        await end(self._polling, 0.1)
        self._connection.close()

    async def snapshot(self) -> tuple[RegisterLayout, Image]:
        """Read the device once."""
        layout = self._layout
        is_lacking = self._client.reading is None or (
            self._device.profile.control and not self._client.commands
        )
        lasts_s = LOOK_AGAIN_S if is_lacking else ASK_AGAIN_S if self._is_variant_unsure else math.inf
        if layout is None or self._clock.monotonic() - self._looked_at >= lasts_s:
            layout = await self._find_layout()
        image = await self._read_all(layout.blocks, layout.vital)
        self._check_models(layout, image)
        return layout, image

    @property
    def _timeout_s(self) -> float:
        return LOCKSTEP_RETRY_TIMEOUT_S if self._lockstep and self._failures else self._device.timeout_s

    async def _poll(self) -> None:
        began = self._clock.monotonic()
        try:
            layout, image = await self.snapshot()
        except LinkError as error:
            self._failures += 1
            self._layout = None
            self._client.lose(str(error))
            now = self._clock.monotonic()
            if (
                isinstance(error, SilenceError)
                and self._connection.is_shared
                and self._device.kind != "meter"
            ):
                self._failures = QUICK_TRIES
                self._due_at = self._connection.book_retry(now, self._device.timeout_s)
            elif self._failures >= QUICK_TRIES:
                self._due_at = now + RETRY_S
            return
        self._failures = 0
        # A little early, or a cycle's jitter would often make it wait a whole cycle more.
        self._due_at = began + 0.9 * self._modbus.read_every_s
        if self._generation != self._connection.generation and self._client.commands:
            self._client.commands.forget()
        self._generation = self._connection.generation
        values = {quantity: source.read(image) for quantity, source in layout.quantities.items()}
        echoes = {index: each.read(image) for index, each in layout.echoes.items() if each.is_in(image)}
        # A meter's reading is dated from the request. Others date from the answer, so slow ones stay fresh.
        self._client.observe(
            values, echoes, began if self._device.kind == "meter" else self._clock.monotonic()
        )

    async def _find_layout(self) -> RegisterLayout:
        chain = await sunspec.discover(self._probe) if self._is_sunspec else []
        if self._is_sunspec and not chain:
            raise LinkError(
                f"unit id {self._device.unit} has no SunSpec marker; "
                "is SunSpec enabled, and the unit id right?"
            )
        models = models_of(self._device, chain)
        await self._find_variants(models)
        candidates = Candidates(self._device, models, self._variants)
        layout = candidates.choose(await self._read_all(candidates.blocks_to_probe, set()))
        self._client.use(layout.control)
        self._client.pace_s = self._modbus.read_every_s + self._modbus.read_gap_s * len(layout.blocks)
        self._layout, self._looked_at = layout, self._clock.monotonic()
        return layout

    async def _find_variants(self, models: sunspec.Models) -> None:
        """Read which variants apply. One that cannot be read is kept, so a BMS may drop out briefly."""
        image: dict[Cell, int] = {}
        is_unsure = False
        for name, conditions in self._device.profile.variants.items():
            verdict: bool | None = True
            for condition in conditions:
                verdict = verdict and await self._holds(condition, models, image)
            if verdict:
                self._variants.add(name)
            elif verdict is None:
                is_unsure = True
            else:
                self._variants.discard(name)
        self._is_variant_unsure = is_unsure

    async def _holds(
        self, condition: Condition, models: sunspec.Models, image: dict[Cell, int]
    ) -> bool | None:
        """Test a condition; None if the read is refused. Registers are cached in `image`."""
        registers = locate(condition, self._modbus, self._device.unit, models)[:1]
        try:
            for block in blocks_for([each for each in registers if not each.is_in(image)], self._modbus):
                image |= await self._read_in_turn(block)
        except ModbusRefusedError as error:
            if error.code in _NOT_THERE:
                return None
            raise
        return any(condition.holds(each.read(image)) for each in registers)

    async def _probe(self, address: int, count: int) -> list[int] | None:
        try:
            words = await self._read_in_turn(Block(self._device.unit, "holding", address, count))
        except ModbusRefusedError as error:
            if error.code in (1, 2, 3) or (error.code == 4 and address in sunspec.BASES):
                return None
            raise
        return list(words.values())

    async def _read_all(self, blocks: Iterable[Block], vital: set[Block]) -> dict[Cell, int]:
        image: dict[Cell, int] = {}
        for block in blocks:
            try:
                image |= await self._read_in_turn(block)
            except ModbusRefusedError as error:
                if block in vital:
                    raise LinkError(
                        f"reading register {block.address} of unit id {block.unit}: {error}"
                    ) from None
        return image

    async def _read_in_turn(self, block: Block) -> dict[Cell, int]:
        """Wait out the device's gap between reads, leaving the connection to writes and other devices."""
        loop = asyncio.get_running_loop()
        async with self._reading:
            if not self._lockstep and (wait_s := self._next_read_at - loop.time()) > 0:
                await asyncio.sleep(wait_s)
            try:
                async with self._connection.lock:
                    return await self._read(block)
            finally:
                self._next_read_at = loop.time() + self._modbus.read_gap_s

    async def _read(self, block: Block) -> dict[Cell, int]:
        words = await self._connection.read(block, self._timeout_s)
        return {(block.unit, block.table, address): word for address, word in enumerate(words, block.address)}

    def _check_models(self, layout: RegisterLayout, image: Image) -> None:
        for address, model in layout.models:
            if image.get((self._device.unit, "holding", address), model) != model:
                self._layout = None
                raise LinkError("its SunSpec models have moved")

    async def _send(self, writes: Writes, layout: RegisterLayout, image: Image) -> WriteResult:
        encoded: dict[int, list[int]] = {}
        shown: Writes = {}
        refused: dict[int, str] = {}
        for index, value in writes.items():
            register = layout.steps[index]
            if (factor := register.factor(image)) is None:
                refused[index] = f"{register.point.point} has no scale factor"
                continue
            encoded[index] = register.encode(register.point.raw(value, factor))
            echo = register.point.meaning(register.decode(encoded[index]), factor)
            shown[index] = echo if isinstance(echo, float) else value
        written: Writes = {}
        first_command = len(self._client.commands.control.arm) if self._client.commands else 0
        for indexes in self._requests(encoded, layout, first_command):
            # Half a command could enable a value that is left from before.
            if any(index >= first_command for index in refused):
                break
            first = layout.steps[indexes[0]]
            words = [word for index in indexes for word in encoded[index]]
            try:
                await self._connection.write(first, words, self._modbus.write_function, self._timeout_s)
            except ModbusRefusedError as error:
                refused |= dict.fromkeys(indexes, f"writing register {first.address}: {error}")
            else:
                written |= {index: shown[index] for index in indexes}
        return WriteResult(written, refused)

    def _requests(
        self, indexes: Iterable[int], layout: RegisterLayout, first_command: int
    ) -> Iterator[list[int]]:
        joins = self._modbus.join_writes and self._modbus.write_function == 16
        request: list[int] = []
        for index in indexes:
            if request:
                last, this = layout.steps[request[-1]], layout.steps[index]
                follows = (this.unit, this.address) == (last.unit, last.address + last.size)
                follows &= this.table == last.table == "holding"
                if not (joins and follows and (index < first_command) == (request[0] < first_command)):
                    yield request
                    request = []
            request.append(index)
        if request:
            yield request
