"""Decides when one connector's limit must be written, and notices when it is not followed.

A station may keep each profile in flash. So a cut is written at once, a rise only when it is worth a write,
and an unchanged limit only at half its lease. A limit that equals the fallback needs no renewal.
"""

import math
from collections import deque
from collections.abc import Hashable

from controller.clock import Clock
from controller.devices.device import Device
from controller.devices.field import Trouble
from controller.devices.ocpp.profile import StationProfile
from controller.site.equipment import Charger

_STEP_A = 0.1
_STEP_KW = 0.1
"""A limit moves in these steps: on AC in that of OCPP 1.6, and on DC in one of about the same size."""
_LARGE_RISE_A, _SMALL_RISE_A = 0.6, 0.3
_SMALL_RISE_EVERY_S = 60.0
"""A large rise waits for the profile's `raise_every_s`, a small one for this, and less for the renewal."""
_RETRY_S = 5.0
"""The wait after a write that failed."""
_CAR_FOLLOWS_S = 10.0
"""IEC 61851 gives a car five seconds, and a station's meter may average over as many more."""
_OVER_KW, _OVER = 0.5, 1.15
"""A car is over its limit if it draws more than this part of it, plus this many kW."""
_IGNORED_S = 20.0
"""Samples that are over the limit for this long show that the station does not apply it."""


class Lease:
    """The limit of one connector. It is the `CommandState` that `Delivery` works with."""

    def __init__(
        self, device: Device, charger: Charger, profile: StationProfile, lease_s: int, clock: Clock
    ) -> None:
        self.lease_s = lease_s
        self.confirmed_kw: float | None = None
        self.unconfirmed_kw: tuple[float, ...] = ()
        self.is_ignored = False
        """The station accepts limits, and its car draws more."""
        self.may_discharge = False
        self.only_fallback = False
        """No car is there, so nothing but the fallback is worth writing."""
        self.most_kw = math.inf
        """What the back office's profiles allow."""
        self.must_write = False
        self.failure: str | None = None
        self._device, self._profile, self._clock = device, profile, clock
        self._min_kw = charger.min_kw
        self._step_kw = _STEP_KW if charger.is_dc else _STEP_A * charger.kw_per_a
        self._context: Hashable = None
        self._written_at = self._failed_at = -math.inf
        self._earlier: deque[tuple[float, float]] = deque()
        """The sizes of earlier limits, each with the tick at which it was replaced."""
        self._over_since: float | None = None

    def review(self, context: Hashable) -> None:
        """Once a cycle. A limit holds only in the `context` of its write, such as one transaction."""
        if context != self._context:
            self._context, self.failure, self._failed_at = context, None, -math.inf
            self._replace(None)
        elif self._is_leased and self._clock.monotonic() - self._written_at >= self.lease_s:
            self._replace(self._device.failsafe_kw)

    def allow(self, wanted_kw: float, *, hurry: bool) -> float:
        """The limit to hold now. Only a rise is ever put off."""
        wanted_kw = min(wanted_kw, self.most_kw)
        if self.only_fallback or wanted_kw == self._device.failsafe_kw:
            wanted_kw = self._device.failsafe_kw
        else:
            wanted_kw = wanted_kw if self.may_discharge else max(0.0, wanted_kw)
            size_kw = math.floor(abs(wanted_kw) / self._step_kw + 1e-3) * self._step_kw
            wanted_kw = math.copysign(max(size_kw, min(abs(wanted_kw), self._min_kw)), wanted_kw) + 0.0
        present_kw = self.confirmed_kw
        if hurry or self.only_fallback or not present_kw or self._needs_renewal or self.unconfirmed_kw:
            return wanted_kw
        if math.isclose(wanted_kw, present_kw):
            return present_kw
        # A discharge may be what holds the import limit, so it is raised at once too.
        if present_kw < 0 or wanted_kw < present_kw:
            return wanted_kw
        rise_a = (wanted_kw - present_kw) / self._device.kw_per_a + 1e-6
        since_s = self._clock.monotonic() - self._written_at
        if rise_a >= _LARGE_RISE_A and since_s >= self._profile.raise_every_s:
            return wanted_kw
        is_worth_it = rise_a >= _SMALL_RISE_A or not self._is_leased
        return wanted_kw if is_worth_it and since_s >= _SMALL_RISE_EVERY_S else present_kw

    def is_confirmed(self, power_kw: float) -> bool:
        return power_kw == self.confirmed_kw and not self.unconfirmed_kw

    def is_due(self, power_kw: float) -> bool:
        return not self.is_confirmed(power_kw) or self._needs_renewal

    @property
    def may_try(self) -> bool:
        return self._clock.monotonic() - self._failed_at >= _RETRY_S

    def begin(self, power_kw: float) -> tuple[Hashable, float]:
        """A write goes out. Give the result to `finish`, or call `fail`."""
        sent_kw = (power_kw, *self.unconfirmed_kw)
        self.unconfirmed_kw, self.must_write = (min(sent_kw), max(sent_kw)), False
        return self._context, self._clock.monotonic()

    def finish(self, power_kw: float, begun: tuple[Hashable, float]) -> None:
        context, self._written_at = begun
        self._replace(power_kw if context == self._context else None)
        self.failure = None

    def fail(self, cause: str, begun: tuple[Hashable, float]) -> None:
        if begun[0] == self._context:
            self.failure, self._failed_at = cause, self._clock.monotonic()

    def watch(self, power_kw: float, measured_at: float) -> None:
        """Compare the measured power with every limit that the car may still have been following."""
        while self._earlier and measured_at - self._earlier[0][1] > self._profile.obey_s + _CAR_FOLLOWS_S:
            self._earlier.popleft()
        if self.confirmed_kw is None:
            return
        limits_kw = [self.confirmed_kw, *self.unconfirmed_kw, *(kw for kw, _ in self._earlier)]
        most_kw = _OVER * max(map(abs, limits_kw)) + _OVER_KW
        if abs(power_kw) > most_kw:
            self._over_since = measured_at if self._over_since is None else self._over_since
            self.is_ignored |= measured_at - self._over_since >= _IGNORED_S
            return
        self._over_since = None
        # A limit at the charger's rating is followed even by a station that ignores all limits.
        self.is_ignored &= most_kw >= self._device.rated_kw

    @property
    def trouble(self) -> Trouble | None:
        if self.failure:
            return Trouble("write-failed", f"its limit was not accepted: {self.failure}")
        if self.is_ignored:
            causes = "is smart charging enabled, and is its own load management off?"
            return Trouble("write-ignored", f"it accepts its limit, but the car draws more; {causes}")
        return None

    @property
    def _is_leased(self) -> bool:
        return self.confirmed_kw is not None and self.confirmed_kw != self._device.failsafe_kw

    @property
    def _needs_renewal(self) -> bool:
        is_half_over = self._clock.monotonic() - self._written_at >= self.lease_s / 2
        return self.must_write or (self._is_leased and is_half_over)

    def _replace(self, power_kw: float | None) -> None:
        old_kw = math.inf if self.confirmed_kw is None else abs(self.confirmed_kw)
        # Only the largest of the recent limits matters, so those that it hides are not kept.
        while self._earlier and self._earlier[-1][0] <= old_kw:
            self._earlier.pop()
        self._earlier.append((old_kw, self._clock.monotonic()))
        self.confirmed_kw, self.unconfirmed_kw = power_kw, ()
