"""`wattyard study`: run a published experiment again."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from controller.cli.options import AsJson
from controller.inputs.errors import InputError
from controller.inputs.schema import suggestion
from controller.planning.strategies import PUBLISHED

if TYPE_CHECKING:
    from simulators.report.page import Section

MAX_SEEDS = 1000
_WIDTH_OFF_TERMINAL = 140  # Characters, so that tables do not wrap in a file or pipe.


def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of {', '.join(PUBLISHED)}.")],
    seeds: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=MAX_SEEDS, help="How many random days. Each study has its default."
        ),
    ] = None,
    small: Annotated[
        bool, typer.Option("--small", help="A few cars, in seconds. Too few to judge the claims by.")
    ] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the findings, with plots, as a web page.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Test the claims of a published experiment."""
    if name not in PUBLISHED:
        raise InputError(
            "NAME", f"{name!r} is not one of {', '.join(PUBLISHED)}{suggestion(name.lower(), PUBLISHED)}"
        )
    # Check this now, and not after minutes of work.
    if report and (report.is_dir() or not report.parent.is_dir() or not os.access(report.parent, os.W_OK)):
        raise InputError(report, "cannot be written: give a file in a folder that you may write to")

    from simulators.report.page import Section, write_page
    from simulators.studies import load_study, output

    chosen = load_study(name)
    seeds = seeds or (1 if small else chosen.seeds)
    findings = chosen.run(seeds, small)
    sections = output.as_sections(chosen, findings, seeds, small)
    size = "a small version, which says nothing about the claims" if small else "full size"
    lead = f"{chosen.paper}: {size}, {seeds} {'seed' if seeds == 1 else 'seeds'}."
    if as_json:
        document = output.as_document(chosen, findings, seeds, small)
        print(json.dumps({"study": name, "seeds": seeds, "small": small} | document, indent=2))
    else:
        _print(lead, sections)
    if report:
        plots = Section("The first seed", [output.as_chart(each) for each in findings.plots])
        write_page(report, f"Study: {name}", lead, [sections[0], plots, *sections[1:]])


def _print(lead: str, sections: "list[Section]") -> None:
    from simulators.report import page

    console = Console()
    if not console.is_terminal:
        console.width = _WIDTH_OFF_TERMINAL
    console.print(Text(lead))
    for section in sections:
        console.print(Text(f"\n{section.title}", "bold"))
        for part in section.parts:
            if isinstance(part, page.PageTable):
                table = Table(box=None, header_style="dim", pad_edge=False)
                for n, column in enumerate(part.columns):
                    table.add_column(Text(column), justify="right" if n else "left", overflow="fold")
                for row in part.rows:
                    table.add_row(*map(Text, row))
                console.print(table)
            else:
                console.print(Text(f"- {part}"))
