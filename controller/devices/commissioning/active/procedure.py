"""The order of the active test: rest, a step on each charger, then on each battery, then the failsafes."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass

from controller.clock import Clock
from controller.devices.commissioning.active.cycle import ActiveCycle, StepEndedError, StoppedError, Wait
from controller.devices.commissioning.active.failsafe import prove_failsafes
from controller.devices.commissioning.active.headroom import NOISE_KW
from controller.devices.commissioning.active.response import power_of, powers_kw
from controller.devices.commissioning.active.steps import measure, responds, settle
from controller.devices.commissioning.active.verdicts import (
    Outcome,
    Signs,
    StepResult,
    Verdict,
    judge,
    signs_from_cars,
)
from controller.devices.fleet import Fleet
from controller.devices.readings import ChargerState
from controller.site.equipment import Battery, Charger
from controller.site.model import GRID, Site

_STEP_A = 10  # On each phase. It stands out from other loads, and cars draw it at a good power factor.
_LEAST_STEP_A = 2  # On each phase, for a DC charger or battery. Below this a meter's error hides the step.
_STEP_SHARE = 0.02  # Of the import limit, where that is more: a large site has large other loads.
_REST_S = 3  # Between two devices, to note the other loads again.


@dataclass(frozen=True, slots=True)
class ActiveReport:
    """The verdicts in the order of the site's devices, and whether the test was stopped before its end."""

    verdicts: list[Verdict]
    was_stopped: bool


async def run_active_test(
    site: Site,
    fleet: Fleet,
    clock: Clock,
    wait: Wait,
    stop: asyncio.Event,
    *,
    only: Collection[str] = (),
    progress: Callable[[str], None] = lambda _: None,
) -> ActiveReport:
    """Test the chargers and batteries, or `only` these. However it ends, all are sent their failsafe."""
    cycle = ActiveCycle(site, fleet, clock, wait, stop)
    procedure = _Procedure(cycle, progress)
    was_stopped = False
    try:
        await procedure.run([id_ for id_ in cycle.rest_kw if not only or id_ in only])
    except StoppedError:
        was_stopped = True
    finally:
        await cycle.leave()
    verdicts = [*judge(site, procedure.results, procedure.load_signs), *procedure.verdicts]
    order = {id_: n for n, id_ in enumerate([*site.meters, *cycle.rest_kw])}
    return ActiveReport(sorted(verdicts, key=lambda each: order[each.device_id]), was_stopped)


class _Procedure:
    def __init__(self, cycle: ActiveCycle, progress: Callable[[str], None]) -> None:
        self.results: list[StepResult] = []
        self.verdicts: list[Verdict] = []
        """Those that do not follow from `results`."""
        self.load_signs: Signs = {}
        self._cycle, self._site, self._progress = cycle, cycle.site, progress

    async def run(self, ids: list[str]) -> None:
        cycle, site = self._cycle, self._site
        self._progress("Pausing cars, batteries and generators")
        await cycle.come_to_rest()
        self.load_signs = self._signs_of_load()
        for charger in [each for each in site.chargers.values() if each.id in ids]:
            if self._is_ready(charger.id):
                await self._step_charger(charger)
        await self._prove_failsafes(self.results)
        cycle.grid_signs = self.load_signs | signs_from_cars(site, self.results, GRID)
        cars, batteries = list(self.results), [each for each in site.batteries if each.id in ids]
        if batteries and cars and cycle.headroom.export_refusal(self._battery_steps_kw(batteries[0])[-1]):
            await self._charge_as_load(max(cars, key=lambda each: abs(each.own_kw)))
        for battery in batteries:
            if self._is_ready(battery.id):
                await self._step_battery(battery)
        await self._prove_failsafes(self.results[len(cars) :])

    async def _prove_failsafes(self, results: list[StepResult]) -> None:
        async for verdict in prove_failsafes(self._cycle, results, self._progress):
            self.verdicts.append(verdict)

    def _skip(self, device_id: str, reason: str, outcome: Outcome = Outcome.NOT_PROVEN) -> None:
        self.verdicts.append(Verdict(device_id, "step", outcome, reason))

    def _is_ready(self, device_id: str) -> bool:
        """Whether the device can be stepped. If not, give it a verdict that says why."""
        cycle = self._cycle
        power_kw, charger = power_of(device_id, cycle.latest), cycle.latest.chargers.get(device_id)
        trouble = cycle.fleet.troubles().get(device_id)
        if power_kw is None:
            self._skip(device_id, "it cannot be read")
        elif trouble and trouble.kind in ("write-failed", "write-ignored"):
            self._skip(device_id, trouble.detail, Outcome.WRONG)
        elif not cycle.is_idle(device_id):
            detail = f"it stays at {power_kw:.1f} kW with a setpoint of 0: is remote control enabled in it?"
            self._skip(device_id, detail, Outcome.WRONG)
        elif charger and charger.state is ChargerState.FREE:
            self._skip(device_id, "no car is plugged in")
        elif charger and charger.state is ChargerState.FAULT:
            self._skip(device_id, "it reports a fault")
        else:
            return True
        return False

    def _step_kw(self, kw_per_a: float) -> float:
        return max(_STEP_A * kw_per_a, _STEP_SHARE * self._site.grid.import_limit_kw)

    async def _step_charger(self, charger: Charger) -> None:
        wanted_kw = self._step_kw(charger.kw_per_a) if charger.is_dc else _STEP_A * charger.kw_per_a
        least_kw = min(max(charger.min_kw, _LEAST_STEP_A * charger.kw_per_a), charger.max_kw)
        refusal = None
        for step_kw in (charger.round_down(max(wanted_kw, least_kw)), least_kw):
            if not (refusal := self._cycle.headroom.import_refusal({charger.id: step_kw})):
                await self._step(
                    charger.id, [step_kw], "its car did not take power twice; is it full or asleep?"
                )
                return
        self._skip(charger.id, f"{refusal} for a step of {least_kw:.1f} kW")

    def _battery_steps_kw(self, battery: Battery) -> list[float]:
        """The sizes to try, largest first."""
        kw_per_a = battery.phases.kw_per_a(self._site.grid.phase_voltage_v)
        rating_kw = min(filter(None, (battery.max_charge_kw, battery.max_discharge_kw)), default=0.0)
        wanted_kw = self._step_kw(kw_per_a)
        return [min(kw, rating_kw) for kw in (wanted_kw, wanted_kw / 2, _LEAST_STEP_A * kw_per_a)]

    async def _step_battery(self, battery: Battery) -> None:
        headroom, soc_percent = self._cycle.headroom, self._cycle.latest.batteries[battery.id].soc_percent
        ways = [1] if battery.max_charge_kw and soc_percent < battery.max_soc_percent else []
        ways += [-1] if battery.max_discharge_kw and soc_percent > battery.min_soc_percent else []
        # A hybrid inverter may charge from its panels, which no meter sees.
        if not battery.charge_from_grid or any(each.battery == battery.id for each in self._site.generators):
            ways.reverse()
        refusal, step_kw = None, 0.0
        for step_kw in self._battery_steps_kw(battery):
            # Its sign is not proven yet, so there must be room in both directions.
            if not (
                refusal := headroom.import_refusal({battery.id: step_kw}) or headroom.export_refusal(step_kw)
            ):
                silent = "it did not follow its setpoint; is it full, empty or switched off?"
                await self._step(battery.id, [way * step_kw for way in ways], silent)
                return
        self._skip(battery.id, f"{refusal} for a step of {step_kw:.1f} kW")

    async def _step(self, device_id: str, steps_kw: list[float], if_silent: str) -> None:
        """Try the steps until the device responds to one."""
        cycle = self._cycle
        try:
            for step_kw in steps_kw:
                self._progress(f"Switching {device_id} between 0 and {step_kw:.1f} kW")
                if result := await measure(cycle, device_id, step_kw):
                    self.results.append(result)
                    break
            else:
                self._skip(device_id, if_silent)
        except StepEndedError as error:
            self._skip(device_id, f"ended early: {error}")
        await cycle.until(lambda: cycle.is_idle(device_id), device_id)
        await cycle.watch(_REST_S)

    async def _charge_as_load(self, car: StepResult) -> None:
        """Let a car charge, so that a battery can be stepped on a site that may not export."""
        cycle = self._cycle
        if cycle.headroom.import_refusal({car.device_id: car.setpoint_kw}):
            return
        self._progress(f"Charging at {car.device_id}, so that a battery's step is not exported")
        cycle.rest_kw[car.device_id] = car.setpoint_kw
        await cycle.until(lambda: responds(cycle, car.device_id, car.setpoint_kw), car.device_id)
        await settle(cycle, car.device_id, car.setpoint_kw)
        cycle.at_rest.clear()
        await cycle.watch(_REST_S)

    def _signs_of_load(self) -> Signs:
        """The sign of each phase of the grid meter that showed a load throughout, while nothing generated."""
        site, recent = self._site, self._cycle.at_rest
        for each in recent:
            sources_kw = [one.power_kw for one in each.generators.values()]
            sources_kw += [one.power_kw for one in each.batteries.values()]
            is_complete = GRID in each.meters and len(sources_kw) == len(site.generators) + len(
                site.batteries
            )
            if not is_complete or sum(map(abs, sources_kw)) > NOISE_KW:
                return {}
        phases = enumerate(zip(*(powers_kw(each.meters[GRID]) for each in recent), strict=False))
        return {n: 1 if kw[0] > 0 else -1 for n, kw in phases if min(kw) > NOISE_KW or max(kw) < -NOISE_KW}
