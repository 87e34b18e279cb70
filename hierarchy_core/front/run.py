"""The command that runs a study."""

import contextlib
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hierarchy_core.display.tables import cells
from hierarchy_core.front.terminal import console, print_figures, progress_bar

if TYPE_CHECKING:
    from hierarchy_core.running.findings import Findings

_EVENTS_SHOWN = 3


def run(
    study: Annotated[str, typer.Argument(help="A study from `hierarchy list`, or a Python file.")],
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Give the study an option. Repeatable."),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML report to this file.")] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print only the figures, as JSON.")
    ] = False,
) -> None:
    """Run a study, and show what each architecture earns."""
    from hierarchy_core.front import studies
    from hierarchy_core.running.result import INTERRUPTED

    options = studies.parse_settings(settings or ())
    name = Path(study).stem if study.endswith(".py") else study
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout), progress_bar():
        findings = studies.run_study(study, options)
    if as_json:
        print(json.dumps(studies.as_json(name, findings), indent=2))
    else:
        print_findings(name, findings)
    if report:
        findings.report(report, title=name)
        console(errors=True).print(f"Wrote {report}", soft_wrap=True)
    stops = {row: each.stopped for row, each in findings.results.items() if each.stopped}
    for row, reason in stops.items():
        console(errors=True).print(f"{row} stopped early: {reason}", style="red", soft_wrap=True)
    if stops:
        raise typer.Exit(130 if INTERRUPTED in stops.values() else 1)


def print_findings(name: str, findings: "Findings") -> None:
    """Print the computed and the published figures, the notes and the first events."""
    print_figures(cells(findings.rows), name)
    if not findings.published.empty:
        print_figures(cells(findings.published), "published")
    screen = console()
    for note in findings.notes:
        screen.print(note)
    for row, result in findings.results.items():
        for event in result.events.head(_EVENTS_SHOWN).itertuples():
            screen.print(f"{row}, time {event.time:g}: {event.message}", style="yellow")
        if (more := len(result.events) - _EVENTS_SHOWN) > 0:
            screen.print(f"{row}: {more} more, listed by --report", style="yellow")
