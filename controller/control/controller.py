"""The controller's whole mind, with no I/O: the service, the demo and a back-test all run this."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from controller.clock import Clock
from controller.control import conditions
from controller.control.alarms import Alarms
from controller.control.cars import Cars
from controller.control.demand import Demand, mean_kw
from controller.control.dispatch.decide import Decision, Memory, dispatch
from controller.control.dispatch.ledger import Network
from controller.control.frozen import FreezeWatch
from controller.control.history import History
from controller.control.limits import LEAD_S, grid_limits_kw
from controller.control.past import Past
from controller.control.schedule import Schedule
from controller.control.sessions import Sessions
from controller.control.snapshot import Snapshot
from controller.devices.field import Trouble
from controller.devices.readings import Readings, Setpoints
from controller.forecast.outlook import Forecaster
from controller.site.model import GRID, Site
from controller.store.batch import Batch
from controller.store.records import OutsideLimit


class Controller:
    def __init__(
        self,
        site: Site,
        clock: Clock,
        past: Past,
        *,
        without_timer: frozenset[str] = frozenset(),
        dry_run: bool = False,
        is_stored: bool = True,
    ) -> None:
        self.site, self.clock = site, clock
        self.forecaster = Forecaster(site)
        self.forecaster.learn(past.load_kw, past.generation_kw)
        self.sessions = Sessions(site, past.open_sessions, past.odometers)
        self.demand = Demand(site.zone, self.forecaster.prices, clock.now(), past.quarters)
        self.cars = Cars(site, past)
        self.alarms = Alarms(past.open_alarms)
        self.schedule = Schedule(site, self.forecaster, self.demand, self.cars, is_stored=is_stored)
        self.limits: Sequence[OutsideLimit] = past.limits
        self.network = Network(site, without_timer)
        self.last: tuple[Snapshot, Decision] | None = None
        """The latest cycle."""
        self.paused = False
        """While paused it reads and records, and gives every device its failsafe."""
        self._was_written = False
        self._dry_run = dry_run
        self._history = History()
        self._overloads = conditions.Overloads(site)
        self._freeze_watches = {id_: FreezeWatch() for id_ in site.meters}

    def step(
        self, readings: Readings, troubles: Mapping[str, Trouble], others: Mapping[tuple[str, str], str]
    ) -> Setpoints:
        """One control cycle. `others` are the alarms that only the caller can know of."""
        site, time, tick = self.site, self.clock.now(), self.clock.monotonic()
        elapsed_s = tick - self.last[0].tick if self.last else 0.0
        if frozen := self._frozen_meters(readings, tick, elapsed_s):
            readings = replace(readings, meters={k: v for k, v in readings.meters.items() if k not in frozen})
        meter = readings.meters.get(GRID)
        before = self.last[0].readings.meters.get(GRID) if self.last else None
        self.demand.record(time, elapsed_s, mean_kw(before, meter, elapsed_s, site.grid) if meter else None)
        self.sessions.update(time, readings.chargers, _renewable_share(readings))

        cars = self.cars.update(time, self.sessions.open)
        snapshot = Snapshot(
            time, tick, readings, cars, *grid_limits_kw(site.grid, self.limits, time, time + LEAD_S)
        )
        # Setpoints that were never written must not be remembered as in force.
        memory = self.last[1].memory if self.last and self._was_written else Memory()
        self._was_written = not (self.paused or self._dry_run)
        decision = dispatch(self.network, snapshot, self.schedule.targets(time), memory)
        if self.paused:
            decision = replace(decision, setpoints=self.failsafes())
        self.last = snapshot, decision

        # A device that does not answer would be learned as other load.
        is_whole = meter is not None and (len(readings.generators), len(readings.batteries)) == (
            len(site.generators),
            len(site.batteries),
        )
        load_kw = decision.room.other_kw if is_whole else None
        generation_kw = {id_: each.power_kw for id_, each in readings.generators.items()}
        self.forecaster.observe(time, load_kw, generation_kw, decision.curtailed)
        self._history.record(time, readings, load_kw, decision.curtailed)

        wrong = dict(others)
        wrong |= {(trouble.kind, id_): trouble.detail for id_, trouble in troubles.items()}
        wrong.update(conditions.of_readings(site, snapshot, frozen))
        wrong.update(self._overloads.check(snapshot))
        wrong.update(conditions.of_decision(snapshot, decision))
        if self.paused:
            wrong["paused", "controller"] = "control is paused, and every device is at its failsafe"
        if self.schedule.trouble:
            wrong["planner", "planner"] = self.schedule.trouble
        self.alarms.update(time, wrong)
        return decision.setpoints

    def failsafes(self) -> Setpoints:
        """What every device falls back to by itself, and what holds every limit unattended."""
        site = self.site
        return Setpoints(
            {each.id: site.generator_failsafe_kw(each) for each in site.generators},
            {each.id: 0.0 for each in site.batteries},
            {id_: each.failsafe_kw for id_, each in site.chargers.items()},
        )

    def drain(self) -> Batch:
        """All that has changed since the last call."""
        batch = Batch()
        for part in (self.sessions, self.demand, self.alarms, self._history, self.schedule):
            part.drain(batch)
        return batch

    def _frozen_meters(self, readings: Readings, tick: float, elapsed_s: float) -> frozenset[str]:
        # Only the grid meter is sure to see every change of ours.
        own_kw = sum(_stores_kw(readings)) - sum(each.power_kw for each in readings.generators.values())
        return frozenset(
            id_
            for id_, reading in readings.meters.items()
            if self._freeze_watches[id_].is_frozen(tick, reading, own_kw if id_ == GRID else 0, elapsed_s)
        )


def _stores_kw(readings: Readings) -> list[float]:
    cars_kw = [each.power_kw for each in readings.chargers.values()]
    return cars_kw + [each.power_kw for each in readings.batteries.values()]


def _renewable_share(readings: Readings) -> float:
    """The part of what the site takes in now that its own generation supplies."""
    meter = readings.meters.get(GRID)
    if meter is None or not readings.generators:
        return 0.0
    generated_kw = sum(max(0.0, each.power_kw) for each in readings.generators.values())
    supplied_kw = generated_kw + max(0.0, meter.power_kw) + sum(max(0.0, -kw) for kw in _stores_kw(readings))
    return generated_kw / supplied_kw if supplied_kw > 0 else 0.0
