"""A study's findings as JSON, and as sections for a terminal or a page."""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any

from simulators.report.page import Chart, PageTable, Section, Trace
from simulators.studies.findings import SHARE_THAT_HOLDS, Agreement, Findings, Plot, Row, Study, Verdict

_NO_CAUSE = "The cause has not been looked into."
_NOT_JUDGED = "This small version has too few cars to test the claims, so none is judged."


def as_document(study: Study, findings: Findings, seeds: int, is_small: bool) -> dict[str, Any]:
    """In a small version, `holds` says only that the number passed the test, and nothing about the paper."""

    def why_not(verdict: Verdict) -> str | None:
        if verdict.holds:
            return None
        return _NOT_JUDGED if is_small else _cause(study, verdict, seeds)

    return {
        "paper": study.paper,
        "claims": [_claim(each) | {"why_not": why_not(each)} for each in findings.verdicts],
        "against_cost": [asdict(each) | {"holds": each.holds} for each in findings.matches],
        "tables": [{"title": each.title, "rows": each.rows} for each in findings.tables],
        "assumptions": study.assumptions,
    }


def _claim(verdict: Verdict) -> dict[str, Any]:
    claim = verdict.claim
    return {
        "name": claim.name,
        "published": claim.published,
        "measured": verdict.measured,
        "holds": verdict.holds,
        "unit": claim.unit,
        "test": claim.test,
        "lowest": verdict.lowest,
        "highest": verdict.highest,
        "runs": verdict.runs,
    }


def _cause(study: Study, verdict: Verdict, seeds: int) -> str:
    """Causes were checked with the study's own seeds, and are not offered for others."""
    return (seeds == study.seeds and verdict.claim.why_not) or _NO_CAUSE


def as_sections(study: Study, findings: Findings, seeds: int, is_small: bool) -> list[Section]:
    verdicts = findings.verdicts
    claims: list[Row] = [
        {
            "Claim": each.claim.name + (f", {each.claim.unit}" if each.claim.unit else ""),
            "Published": each.claim.published,
            "Measured": each.measured,
            "Runs": each.runs,
            "Range": f"{_text(each.lowest)} to {_text(each.highest)}" if each.lowest < each.highest else "",
            **({} if is_small else {"Test": each.claim.test, "Holds": "yes" if each.holds else "NO"}),
        }
        for each in verdicts
    ]
    rule = f"A gain holds if {SHARE_THAT_HOLDS:.0%} of it is measured."
    causes = [f"{each.claim.name}: {_cause(study, each, seeds)}" for each in verdicts if not each.holds]
    return [
        Section("Claims", [_table(claims), *([_NOT_JUDGED] if is_small else [rule, *causes])]),
        Section(
            "Against the cost strategy, for the same energy and limits", [_against_cost(findings.matches)]
        ),
        *(Section(each.title, [_table(each.rows)]) for each in findings.tables),
        Section("Assumptions", study.assumptions),
    ]


def as_chart(plot: Plot) -> Chart:
    traces = [
        Trace(name, [slot * plot.slot_minutes / 60 for slot in range(len(values))], values, "steps")
        for name, values in plot.lines.items()
    ]
    return Chart(plot.title, plot.unit, traces, x_title="Hours from midnight")


def _against_cost(matches: Sequence[Agreement]) -> PageTable:
    by_scenario: dict[str, list[Agreement]] = {}
    for each in matches:
        by_scenario.setdefault(each.scenario, []).append(each)
    return _table(
        [
            {
                "Scenario": name,
                "The paper's method": fmean(each.method_cost for each in runs),
                "The cost strategy": fmean(each.planner_cost for each in runs),
                "As cheap or cheaper": f"{sum(each.holds for each in runs)} of {len(runs)}",
            }
            for name, runs in by_scenario.items()
        ]
    )


def _table(rows: Sequence[Row]) -> PageTable:
    return PageTable(list(rows[0]), [[_text(each) for each in row.values()] for row in rows])


def _text(value: str | float) -> str:
    if isinstance(value, str):
        return value
    decimals = 3 if abs(value) < 1 else 2 if abs(value) < 100 else 1
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".rstrip("0").removesuffix(".")
