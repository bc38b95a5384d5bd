"""Polling and commanding one Modbus device."""

import asyncio
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from controller.clock import Clock
from controller.devices.commands import Outcome, Writes
from controller.devices.driver import Driver, Order
from controller.devices.field import STALE_AFTER_S
from controller.devices.modbus import sunspec
from controller.devices.modbus.connection import LinkError, ModbusConnection, RefusedError, SilenceError
from controller.devices.modbus.registers import (
    Block,
    Cell,
    Image,
    Register,
    blocks_for,
    locate_controls,
    locate_quantities,
)
from controller.devices.patience import end
from controller.devices.schema import REQUIRED, Modbus

QUICK_TRIES = 3
RETRY_S = 2
LOOK_AGAIN_S = 20
"""While a SunSpec device's reading or control is missing, how often its models are looked through."""
LOCKSTEP_RETRY_TIMEOUT_S = 0.1


@dataclass(frozen=True, slots=True)
class Layout:
    """Where this very device keeps what its profile names."""

    quantities: dict[str, Register]
    steps: list[Register]
    echoes: dict[int, Register]
    blocks: list[Block]
    vital: set[Block]
    """Without these there is no reading."""
    models: set[tuple[int, int]]
    found_at: float


class ModbusLink:
    def __init__(self, driver: Driver, connection: ModbusConnection, clock: Clock, *, lockstep: bool) -> None:
        self.drivers = (driver,)
        self._driver = driver
        self._device = driver.device
        self._modbus = driver.device.profile.modbus or Modbus()
        self._is_sunspec = any(point.point for _, point in driver.device.profile.points())
        self._connection = connection
        self._clock = clock
        self._lockstep = lockstep
        self._layout: Layout | None = None
        self._generation = 0
        self._polling: asyncio.Task[None] | None = None
        self._due_at = -math.inf
        self._failures = 0
        driver.stale_after_s = STALE_AFTER_S + self._modbus.read_every_s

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
        """Each poll has told the driver already."""

    def batches(self, orders: list[Order]) -> list[list[Order]]:
        return [orders]

    async def write(self, orders: list[Order]) -> None:
        (order,) = orders
        if self._failures >= QUICK_TRIES:
            order.commands.fail("the device cannot be reached")
            return
        try:
            layout = self._layout or await self._find_layout()
            async with self._connection.lock:
                if not order.is_current or order.commands is not self._driver.commands:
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

    async def snapshot(self) -> tuple[Layout, Image]:
        """Read the device once."""
        layout = self._layout
        is_lacking = self._driver.reading is None or (
            self._device.profile.control and not self._driver.commands
        )
        if layout is None or (is_lacking and self._clock.monotonic() - layout.found_at >= LOOK_AGAIN_S):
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
            self._driver.lose(str(error))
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
        if self._generation != self._connection.generation and self._driver.commands:
            self._driver.commands.forget()
        self._generation = self._connection.generation
        values = {quantity: register.read(image) for quantity, register in layout.quantities.items()}
        echoes = {index: register.read(image) for index, register in layout.echoes.items()}
        # A slow inverter is still worth hearing; a meter's reading counts from when it was asked for.
        self._driver.observe(
            values, echoes, began if self._device.kind == "meter" else self._clock.monotonic()
        )

    async def _find_layout(self) -> Layout:
        profile, unit = self._device.profile, self._device.unit
        models = await sunspec.discover(self._probe) if self._is_sunspec else {}
        if self._is_sunspec and not models:
            raise LinkError(
                f"unit id {unit} has no SunSpec marker; is SunSpec enabled, and the unit id right?"
            )
        choices = locate_quantities(profile, unit, models)
        ways = locate_controls(profile, unit, models)
        every = [
            each for registers in (*choices.values(), *(steps for _, steps in ways)) for each in registers
        ]
        image = await self._read_all(blocks_for([each for each in every if each.model], self._modbus), set())
        # A model can be there with some of its points not implemented.
        quantities = {
            quantity: next((each for each in registers if each.read(image) is not None), registers[0])
            for quantity, registers in choices.items()
            if registers
        }
        if not quantities.keys() & {"power_kw", "charge_kw"}:
            found = ", ".join(map(str, models))
            raise LinkError(f"has SunSpec models {found}, none of which gives a {profile.kind}'s power")
        usable = (way for way in ways if all(each.factor(image) for each in way[1][len(way[0].arm) :]))
        control, steps = next(usable, (None, []))
        self._driver.use(control)
        echoes = {n: steps[n] for n, step in enumerate(control.steps if control else ()) if step.verify}
        wanted = [*echoes.values(), *quantities.values()]
        blocks = blocks_for(wanted, self._modbus)
        needed = [quantities[each] for each in (*REQUIRED[profile.kind], "charge_kw") if each in quantities]
        vital = {block for block in blocks if any(map(block.holds, needed))}
        found_models = {each.model for each in (*wanted, *steps) if each.model}
        self._layout = Layout(quantities, steps, echoes, blocks, vital, found_models, self._clock.monotonic())
        return self._layout

    async def _probe(self, address: int, count: int) -> list[int] | None:
        try:
            async with self._connection.lock:
                return await self._connection.read(
                    Block(self._device.unit, "holding", address, count), self._timeout_s
                )
        except RefusedError as error:
            if error.code in (1, 2, 3) or (error.code == 4 and address in sunspec.BASES):
                return None
            raise

    async def _read_all(self, blocks: Iterable[Block], vital: set[Block]) -> dict[Cell, int]:
        image: dict[Cell, int] = {}
        for block in blocks:
            try:
                async with self._connection.lock:
                    words = await self._read(block)
            except RefusedError as error:
                if block in vital:
                    raise LinkError(
                        f"reading register {block.address} of unit id {block.unit}: {error}"
                    ) from None
            else:
                image |= words
        return image

    async def _read(self, block: Block) -> dict[Cell, int]:
        words = await self._connection.read(block, self._timeout_s)
        return {(block.unit, block.table, address): word for address, word in enumerate(words, block.address)}

    def _check_models(self, layout: Layout, image: Image) -> None:
        for address, model in layout.models:
            if image.get((self._device.unit, "holding", address), model) != model:
                self._layout = None
                raise LinkError("its SunSpec models have moved")

    async def _send(self, writes: Writes, layout: Layout, image: Image) -> Outcome:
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
        first_command = len(self._driver.commands.control.arm) if self._driver.commands else 0
        for indexes in self._requests(encoded, layout, first_command):
            # Half a command could enable a value that is left from before.
            if any(index >= first_command for index in refused):
                break
            first = layout.steps[indexes[0]]
            words = [word for index in indexes for word in encoded[index]]
            try:
                await self._connection.write(
                    first.unit, first.address, words, self._modbus.write_function, self._timeout_s
                )
            except RefusedError as error:
                refused |= dict.fromkeys(indexes, f"writing register {first.address}: {error}")
            else:
                written |= {index: shown[index] for index in indexes}
        return Outcome(written, refused)

    def _requests(self, indexes: Iterable[int], layout: Layout, first_command: int) -> Iterator[list[int]]:
        joins = self._modbus.join_writes and self._modbus.write_function == 16
        request: list[int] = []
        for index in indexes:
            if request:
                last, this = layout.steps[request[-1]], layout.steps[index]
                follows = (this.unit, this.address) == (last.unit, last.address + last.size)
                if not (joins and follows and (index < first_command) == (request[0] < first_command)):
                    yield request
                    request = []
            request.append(index)
        if request:
            yield request
