"""Jiang and Zhen's on/off charging: how the optimiser's bits turn into powers, and what those cost."""

import numpy as np

from controller.planning.arrays import Floats, Mask
from controller.planning.problem import Vehicle
from controller.planning.problem_arrays import ProblemArrays
from controller.planning.strategies.jiang.modes import SLACK_KWH, Mode, modes
from controller.planning.strategies.shared.amend import needed_kwh
from controller.planning.strategies.shared.cells import before, until_full

_PENALTY = 100
"""Times the dearest price, for each kWh above the limit or missing from a car."""


class OnOff:
    """On/off schedules for a set of cars, with a bit for each cell. A car's last slot is cut to its need."""

    def __init__(self, arrays: ProblemArrays) -> None:
        """`arrays` holds cars only."""
        self.arrays = arrays
        self.mode, self.power_kw = modes(arrays)
        now_kw, need_kwh = arrays.of_stores("power_now_kw"), needed_kwh(arrays)
        here_h = arrays.per_store(arrays.hours)
        parked_h = here_h + arrays.hours_beyond
        # A car that stays beyond the horizon takes a like share of its energy within it.
        self.need_kwh: Floats = np.minimum(need_kwh / np.maximum(parked_h, 1e-9), self.power_kw) * here_h
        self.is_unbroken: Mask = (self.mode == Mode.FAST) | (arrays.of_stores("uninterruptible") > 0)

        self._on_kw = self.power_kw[arrays.store]
        self._on_kwh = self._on_kw * arrays.hours
        left_kwh = arrays.per_store(self._on_kwh)[arrays.store] - before(arrays, self._on_kwh)
        is_last_chance = left_kwh - self._on_kwh < self.need_kwh[arrays.store] - SLACK_KWH
        self._is_uninterruptible = self.is_unbroken[arrays.store]
        self._must_run = (
            is_last_chance | ((now_kw > 0) & (arrays.per_store(1.0 * (arrays.slot == 0)) > 0))[arrays.store]
        )

    def vehicles(self) -> tuple[Vehicle, ...]:
        """The cars with chargers that give only their mode's power, so that a repair keeps to on and off.

        A charger's minimum binds in the first slot. It stays as it was for a car that ends in that slot.
        """
        arrays = self.arrays
        fills_first_slot = self.need_kwh >= arrays.per_store(self._on_kwh * (arrays.slot == 0))
        vehicles = []
        for n, car in enumerate(arrays.problem.vehicles):
            power_kw = float(self.power_kw[n])
            limits = {
                "max_charge_kw": power_kw,
                "min_charge_kw": power_kw if fills_first_slot[n] else car.min_charge_kw,
                "uninterruptible": bool(self.is_unbroken[n]),
            }
            vehicles.append(car.model_copy(update=limits))
        return tuple(vehicles)

    def cell_kw(self, bits: Mask) -> Floats:
        """(4). A car that may not be interrupted starts at its first bit, or else as late as it can."""
        if self._is_uninterruptible.any():
            starts = bits | self._must_run
            bits = np.where(
                self._is_uninterruptible, starts | (before(self.arrays, starts.astype(float)) > 0), bits
            )
        return until_full(self.arrays, bits * self._on_kw, self.need_kwh)

    def mutate(self, bits: Mask, rng: np.random.Generator) -> Mask:
        """Turn bits on or off at random, no more than it takes for each car to have just enough: (3)."""
        arrays = self.arrays
        order = np.argsort(2 * arrays.store + 1 - bits + rng.random(bits.shape), axis=-1)
        is_needed = before(arrays, self._on_kwh[order]) < self.need_kwh[arrays.store] - SLACK_KWH
        # One bit, the start, says all there is to say about a run without a pause.
        is_first = np.arange(len(arrays.store)) == arrays.first_cell[arrays.store]
        mutated = np.empty_like(bits)
        np.put_along_axis(mutated, order, np.where(self._is_uninterruptible, is_first, is_needed), axis=-1)
        return mutated

    def costs(self, bits: Mask, other_kw: Floats) -> Floats:
        """(15) for each row of bits, with the penalty of (30). `other_kw` is the import without cars.

        The paper's penalty is one large factor. This one grows with the excess, so it shows the way back.
        """
        arrays, problem = self.arrays, self.arrays.problem
        average_kw, rows = self.cell_kw(bits) * arrays.share, np.arange(len(bits))[:, None]
        places = (rows * problem.slots + arrays.slot).ravel()
        cars_kw = np.bincount(places, average_kw.ravel(), len(bits) * problem.slots).reshape(len(bits), -1)
        bought_kw, sold_kw = np.maximum(other_kw + cars_kw, 0), np.maximum(-other_kw - cars_kw, 0)
        per_hour = bought_kw * (problem.buy_per_kwh + problem.buy_rise_per_kwh_per_kw * bought_kw)
        per_hour -= np.minimum(sold_kw, problem.export_limit_kw) * problem.sell_per_kwh
        excess_kw = np.maximum(bought_kw - problem.import_limit_kw, 0)  # (19)
        wrong_kwh = ((excess_kw - cars_kw) * arrays.slot_hours).sum(axis=1) + self.need_kwh.sum()
        dearest = float(np.abs(problem.buy_per_kwh).max()) or 1.0
        total: Floats = (per_hour * arrays.slot_hours).sum(axis=1) + _PENALTY * dearest * wrong_kwh
        return total
