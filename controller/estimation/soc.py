"""Checks a reported state of charge against the energy that was counted, for a car or a battery.

The estimate follows the counted energy, and takes over each new report that agrees with it. So a report
that is frozen, rounded or jumps gives way to the count. All values are percent of the capacity.
"""

from typing import NamedTuple

from controller.estimation.findings import Finding, Trust

_NOISE_PERCENT = 2.0
"""A report this near to the count agrees with it."""
_COUNT_ERROR = 0.2
"""The count may be wrong by this part of itself, since capacity and efficiency are known only roughly."""
_ROUNDING_STEPS = (1.0, 2.0, 5.0, 10.0)
_CONFIRMED_PERCENT = 1.0
"""Reports are confirmed once they have followed this much counted energy."""
_FROZEN_PERCENT = 11.0
"""A report that stands still while this much is counted is frozen: no device rounds more coarsely."""
_ALARM_AFTER_S = 120.0


class SocEstimate(NamedTuple):
    """The state of charge of one car or battery."""

    percent: float
    reported: float | None = None
    """The last report that was believed."""
    counted: float = 0.0
    """Energy in and out since that report, without sign."""
    followed: float = 0.0
    """The counted energy that reports have agreed with so far."""
    disputed: float | None = None
    """The present report, where it does not agree with the count."""
    disputed_since: float = 0.0
    abandoned: float | None = None
    """Where the count would be now, had a jump not been believed. A report may yet return to it."""

    @property
    def is_confirmed(self) -> bool:
        return self.followed >= _CONFIRMED_PERCENT

    @property
    def is_frozen(self) -> bool:
        return self.reported is not None and abs(self.percent - self.reported) > _FROZEN_PERCENT

    @property
    def lowest_percent(self) -> float:
        """The least that it may be. A report of exactly zero means that the device has no value."""
        return min(self.percent, self.disputed or 100.0, 100.0 if self.abandoned is None else self.abandoned)


def update_soc(
    before: SocEstimate,
    report: float | None,
    change: float,
    tick: float,
    *,
    unseen: float = 0.0,
    believe_after_s: float,
) -> SocEstimate:
    """Take in `change` of counted energy, and a report.

    Up to `unseen` more may have flowed uncounted. A jump is believed once it has lasted `believe_after_s`.
    """
    percent, counted = _bounded(before.percent + change), before.counted + abs(change)
    abandoned = None if before.abandoned is None else _bounded(before.abandoned + change)
    if report is None or report == before.reported:
        return SocEstimate(percent, before.reported, counted, before.followed, abandoned=abandoned)

    step = _rounding_step(before.reported, report)
    tolerance = _NOISE_PERCENT + step + _COUNT_ERROR * counted + unseen
    if before.disputed is not None:
        # A false report must not become true only because the count's error has grown.
        tolerance = min(tolerance, max(_NOISE_PERCENT, abs(before.disputed - before.percent) / 2))
    if before.reported is None and -tolerance <= report - percent <= tolerance + _FROZEN_PERCENT:
        # The count was stored before a restart, and this may be the same frozen report as then.
        return SocEstimate(min(percent, report), report)
    if abs(report - percent) <= (tolerance if report else _NOISE_PERCENT + unseen):
        # A rounded report changes when the true value is half way between two steps.
        is_rounded = step > 2 * abs(change) + unseen
        value = (report + (before.reported or 0.0)) / 2 if is_rounded else report
        return SocEstimate(value, report, 0.0, before.followed + counted, abandoned=abandoned)
    if abandoned is not None and abs(report - abandoned) <= tolerance:
        return SocEstimate(report, report, followed=_CONFIRMED_PERCENT)

    since = tick if before.disputed is None else before.disputed_since
    if report and tick - since >= believe_after_s:
        return SocEstimate(report, report, abandoned=percent if believe_after_s else None)
    return SocEstimate(percent, before.reported, counted, before.followed, report, since, abandoned)


def soc_finding(soc: SocEstimate) -> Finding | None:
    if soc.disputed is None and not soc.is_frozen:
        return None
    reported = soc.reported if soc.disputed is None else soc.disputed
    why = f"it reports {reported:.0f} %, but the counted energy gives {soc.percent:.0f} %, which is used"
    return Finding("soc-implausible", Trust.ESTIMATED, why, _ALARM_AFTER_S)


def _rounding_step(old: float | None, new: float) -> float:
    """The size of the step where two reports look like neighbours on a coarse scale, or else zero."""
    if old is None or not new:
        return 0.0
    step = abs(new - old)
    return step if step in _ROUNDING_STEPS and new % step == 0 else 0.0


def _bounded(percent: float) -> float:
    return min(100.0, max(0.0, percent))
