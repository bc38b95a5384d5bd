"""The published claims that a study tests, and the results that it reports."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean

SHARE_THAT_HOLDS = 0.75
"""A published gain holds if at least this much of it is measured, since no paper prints all its inputs."""
TOLERANCE = 1e-3
"""Two costs count as equal within this share of turnover. It is the planner's own tolerance."""


@dataclass(frozen=True, slots=True)
class Claim:
    """A figure that a paper prints, and the test that a measured value must pass."""

    name: str
    published: float
    unit: str
    least: float | None = None
    most: float | None = None
    why_not: str = ""
    """The cause of a failure with the usual seeds, where one has been checked."""

    @classmethod
    def of_gain(cls, name: str, published: float, unit: str = "%", why_not: str = "") -> "Claim":
        return cls(name, published, unit, round(SHARE_THAT_HOLDS * published, 2), why_not=why_not)

    @classmethod
    def of_baseline(cls, name: str, published: float, why_not: str = "") -> "Claim":
        """A baseline's figure, in %. It is tested from both sides, since more is no better than less."""
        least, most = (round(share * published, 1) for share in (SHARE_THAT_HOLDS, 2 - SHARE_THAT_HOLDS))
        return cls(name, published, "%", least, most, why_not)

    @property
    def test(self) -> str:
        if self.least is not None and self.most is not None:
            return f"{self.least:g} to {self.most:g}"
        return f"at least {self.least:g}" if self.most is None else f"at most {self.most:g}"

    def judge(self, values: Sequence[float], by: Callable[[Sequence[float]], float] = fmean) -> "Verdict":
        """Test the claim, given one measured value per run."""
        measured, lowest, highest = (
            round(float(each), 4) + 0.0 for each in (by(values), min(values), max(values))
        )
        return Verdict(self, measured, lowest, highest, runs=len(values))


@dataclass(frozen=True, slots=True)
class Verdict:
    """The measured result for a claim, over `runs` runs."""

    claim: Claim
    measured: float
    lowest: float
    highest: float
    runs: int

    @property
    def holds(self) -> bool:
        least, most = self.claim.least, self.claim.most
        return (least is None or self.measured >= least) and (most is None or self.measured <= most)


@dataclass(frozen=True, slots=True)
class Agreement:
    """The paper's method compared with `cost` on one scenario, with the same energy and limits."""

    scenario: str
    seed: int
    method_cost: float
    planner_cost: float
    turnover: float
    missing_kwh: float
    """By how much `cost` left the cars and batteries emptier than the method did."""

    @property
    def holds(self) -> bool:
        return self.planner_cost <= self.method_cost + TOLERANCE * self.turnover and self.missing_kwh < 0.01


Row = Mapping[str, str | float]


@dataclass(frozen=True, slots=True)
class StudyTable:
    """A titled table of results."""

    title: str
    rows: Sequence[Row]

    @classmethod
    def of_means(cls, title: str, rows: Sequence[Row], *keys: str) -> "StudyTable":
        """One row for each value of the keys, with the mean of every other column."""
        groups: dict[tuple[str | float, ...], list[Row]] = {}
        for row in rows:
            groups.setdefault(tuple(row[key] for key in keys), []).append(row)
        return cls(
            title,
            [
                {
                    name: value if name in keys else round(fmean(float(row[name]) for row in group), 3) + 0.0
                    for name, value in group[0].items()
                }
                for group in groups.values()
            ],
        )


@dataclass(frozen=True, slots=True)
class Plot:
    """Time series to draw in a study's report."""

    title: str
    unit: str
    slot_minutes: int
    """Each line has a value for each slot, from midnight."""
    lines: Mapping[str, Sequence[float]]


@dataclass(slots=True)
class Findings:
    """Everything that one study reports."""

    verdicts: list[Verdict] = field(default_factory=list)
    matches: list[Agreement] = field(default_factory=list)
    tables: list[StudyTable] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Study:
    """A paper's experiment, and how to run it."""

    paper: str
    assumptions: tuple[str, ...]
    """Every input that the paper does not print."""
    seeds: int
    run: Callable[[int, bool], Findings]
    """Takes the number of seeds, and whether to run the small version."""
