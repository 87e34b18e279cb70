"""What the command line shows: tables and a progress bar."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeRemainingColumn,
)
from rich.table import Table
from rich.text import Text

from hierarchy_core.running import progress

_SECONDS_BEFORE_BAR = 0.5


def console(*, errors: bool = False) -> Console:
    """Return a console that prints users' text as it is."""
    return Console(stderr=errors, markup=False, highlight=False, emoji=False)


def print_figures(rows: Sequence[Sequence[str]], title: str) -> None:
    """Print a header and rows of numbers, turned or widened so that no digit is cut."""
    screen = console()

    def width(cells: Sequence[Sequence[str]]) -> int:
        return sum(max(map(len, column)) + 3 for column in zip(*cells, strict=True))

    if width(rows) > screen.width:
        rows = min(rows, list(zip(*rows, strict=True)), key=width)
    screen.width = max(screen.width, width(rows))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(rows[0]):
        table.add_column(Text(heading), justify="right" if index else "left", no_wrap=True)
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    screen.print(Text(title, style="bold"), table, "", sep="\n")


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show the progress of any run inside this block, once it has taken a while."""
    screen = console(errors=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    bar = Progress(
        *columns, TimeRemainingColumn(), console=screen, transient=True, redirect_stdout=False
    )
    tasks: dict[str, TaskID] = {}
    began = time.monotonic()

    def show(label: str, done: int, total: int) -> None:
        if time.monotonic() - began < _SECONDS_BEFORE_BAR or not screen.is_terminal:
            return
        if label not in tasks:
            bar.start()
            tasks[label] = bar.add_task(label)
        bar.update(tasks[label], completed=done, total=total)

    try:
        with progress.following(show):
            yield
    finally:
        if tasks:
            bar.stop()
