"""The command that sets every study's figures beside the published ones."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hierarchy_core.contracts.registry import installed
from hierarchy_core.display.tables import cells, format_number
from hierarchy_core.front.terminal import console, print_figures, print_written
from hierarchy_core.modelling.files import write_atomically
from hierarchy_core.running import progress

if TYPE_CHECKING:
    from hierarchy_core.running.findings import Findings

Rows = Sequence[Sequence[str]]

_PREFACE = """\
# Reproduction

Each study's computed figures beside the published ones, with its corrections to the source, its
assumed values and the results that do not reproduce. Published figures are never an input to a
calculation. The difference is computed minus published, as a share of the published figure.

`hierarchy reproduce --markdown FILE` writes this page, and `hierarchy run STUDY` runs one study.
"""


def reproduce(
    studies: Annotated[
        list[str] | None, typer.Argument(help="The studies to run. By default all.")
    ] = None,
    markdown: Annotated[Path | None, typer.Option(help="Also write a page to this file.")] = None,
) -> None:
    """Run studies, and show the computed figures beside the published ones."""
    from hierarchy_core.front.studies import run_study
    from hierarchy_core.running.result import INTERRUPTED

    registry = installed()
    known = {entry.name: entry for entry in registry.entries if entry.kind == "study"}
    entries = (
        [registry.find("study", name) for name in studies]
        if studies
        else [known[name] for name in sorted(known)]
    )
    page, failed = [_PREFACE], [] if studies else list(registry.broken)
    for entry in entries:
        page += [f"## {_escaped(entry.name)}\n", f"{_escaped(entry.summary)}\n"]
        try:
            with progress.bar():
                findings = run_study(entry.name, {})
        except Exception as error:
            tables, notes, problems = {}, [], [f"{type(error).__name__}: {error}"]
        else:
            stops = {row: each.stopped for row, each in findings.results.items() if each.stopped}
            if INTERRUPTED in stops.values():
                raise typer.Exit(130)
            tables, notes = _tables(findings), findings.notes
            problems = [f"{row} stopped early: {reason}" for row, reason in stops.items()]
        for caption, rows in tables.items():
            print_figures(rows, f"{entry.name}: {caption}")
            page.append(_markdown_table(rows))
        for note in notes:
            console().print(f"- {note}", soft_wrap=True)
        for problem in problems:
            console().print(f"{entry.name} failed: {problem}", style="red", soft_wrap=True)
        console().print()
        remarks = [*notes, *(f"This study failed: {problem}" for problem in problems)]
        page += ["".join(f"- {_escaped(remark)}\n" for remark in remarks)] if remarks else []
        failed += [entry.name] if problems else []
    if markdown:
        write_atomically(markdown, "\n".join(page).encode())
        print_written(markdown)
    if failed:
        console(errors=True).print(f"Failed: {', '.join(failed)}", style="red", soft_wrap=True)
        raise typer.Exit(1)


def _tables(findings: "Findings") -> dict[str, Rows]:
    """Return the computed table, and a line for each published figure. Timings are left out."""
    computed, published = (
        table[[name for name in table if not name.endswith("seconds")]]
        for table in (findings.rows, findings.published)
    )
    beside = [["row", "figure", "published", "computed", "difference"]]
    ours = computed.reindex_like(published)
    for row in published.index:
        for figure in published:
            theirs, value = published.at[row, figure], ours.at[row, figure]
            if not math.isnan(theirs):
                share = (value - theirs) / abs(theirs) if theirs else math.nan
                difference = f"{share:+.2%}" if math.isfinite(share) else ""
                numbers = map(format_number, (theirs, value))
                beside.append([row, figure.replace("_", " "), *numbers, difference])
    tables = {"computed": cells(computed), "beside the published figures": beside}
    return {caption: rows for caption, rows in tables.items() if len(rows) > 1 < len(rows[0])}


def _markdown_table(rows: Rows) -> str:
    def line(entries: Iterable[str]) -> str:
        return f"| {' | '.join(entries)} |\n"

    rule = line("---" if name in ("", "row", "figure") else "--:" for name in rows[0])
    header, *body = (line(map(_escaped, row)) for row in rows)
    return "".join([header, rule, *body])


def _escaped(text: str) -> str:
    """Keep text as text in Markdown. An underscore inside a word needs no escape."""
    return re.sub(r"[\\`*\[\]<|$~]|&(?=\S)|^[#>]|\b_|_\b", r"\\\g<0>", " ".join(text.split()))
