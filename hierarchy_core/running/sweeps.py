"""Many runs over tunings, disturbances and seeds, as one table."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from hierarchy_core.modelling.checks import check_count, check_number
from hierarchy_core.modelling.errors import SetupError
from hierarchy_core.running import progress
from hierarchy_core.running.cases import Case, Cases, Job, expand
from hierarchy_core.running.encoding import read_document, write_document
from hierarchy_core.running.findings import Findings
from hierarchy_core.running.fingerprint import fingerprint, installed_code
from hierarchy_core.running.packing import pack
from hierarchy_core.running.result import INTERRUPTED, Result
from hierarchy_core.running.stack import Stack
from hierarchy_core.running.workers import Outcome, in_this_process, on_cluster, on_processes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger("hierarchy")

_KIND, _FORMAT = "case of a sweep", 1
_ERRORS_SHOWN = 5


class Sweep(pd.DataFrame):
    """A DataFrame with one row per case: its parameters, its figures and its ``error``.

    Attributes:
        parameters: The names of the columns that were varied.
    """

    _metadata: ClassVar[list[str]] = ["parameters"]
    parameters: tuple[str, ...]

    def plot_cases(
        self, x: str | None = None, *, by: str | None = None, figures: Sequence[str] | None = None
    ) -> "Figure":
        """Draw profit and violation, or other ``figures``, against the parameter ``x``.

        Each case is a dot, a line joins the means, and each value of ``by`` has a colour. They
        default to the first two parameters that vary. A sweep of seeds alone gives histograms.
        """
        from hierarchy_core.display.sweeps import plot_cases

        return plot_cases(self, x, by, figures)

    def export(self, path: str | PathLike[str]) -> None:
        """Write the table as ``.csv`` or ``.xlsx``."""
        from hierarchy_core.display.spreadsheets import export

        export(path, {"cases": self})

    def findings(self) -> Findings:
        """Return the sweep as a study's findings, whose ``report`` writes it as HTML."""
        cases = self[list(self.parameters)].to_dict("records")
        names = [f"{number}: {_describe(case)}" for number, case in enumerate(cases)]
        rows = self.drop(columns=[*self.parameters, "error"]).set_axis(names)
        errors = [
            f"{name}: {text}" for name, text in zip(names, self["error"], strict=True) if text
        ]
        plots = {"Cases": self.plot_cases} if len(rows.columns) else {}
        more = [f"{len(errors)} cases failed in all."] if len(errors) > _ERRORS_SHOWN else []
        return Findings(rows, plots=plots, notes=errors[:_ERRORS_SHOWN] + more)


def sweep(
    build: Stack | Callable[..., Stack | Result | Mapping[str, float]],
    cases: Cases,
    steps: int | None = None,
    *,
    start: float = 0.0,
    measure: Callable[[Result], Mapping[str, float]] | None = None,
    workers: int | None = None,
    client: Any = None,
    store: str | PathLike[str] | None = None,
) -> Sweep:
    """Run many cases in parallel, and return one row for each, in the order given.

    A case that fails has no figures, and says why in the column ``error``. Ctrl-C keeps the rows
    so far. The table is the same wherever the cases run.

    Args:
        build: A function that takes a case as keywords, and returns a ``Stack`` to run, a
            ``Result`` or figures by name. Or a ``Stack``: a case then sets its plant's ``seed``,
            disturbances and parameters, or arguments of ``Stack.replace``.
        cases: Values by name, for every combination, as in ``{"gain": [1, 2], "seed": range(9)}``.
            Give a dictionary of values to label them. Or the cases themselves, as a list of
            dictionaries or a DataFrame.
        steps: The number of samples to run each stack for.
        start: The time at which each run starts.
        measure: A function of a ``Result`` that returns further figures by name.
        workers: The number of local processes, by default one per core. With 0 the cases run in
            this process, where a debugger can reach them.
        client: A Dask ``Client`` or a scheduler's address, to run on that cluster instead.
        store: A folder that keeps each finished case, so that the same call resumes.
    """
    if workers is not None and client is not None:
        raise SetupError("Give workers= for local processes or client= for a cluster, not both.")
    workers = None if workers is None else check_count(workers, "workers", minimum=0)
    steps = None if steps is None else check_count(steps, "steps")
    job = Job(build, steps, check_number(start, "start"), measure)
    labels, values = expand(cases)
    job.check(values)
    files = [] if store is None else _files(Path(store), job, values)
    outcomes = _stored(files)
    missing = [number for number in range(len(values)) if number not in outcomes]
    packed_job, *packed = pack([job, *(values[number] for number in missing)], local=workers == 0)
    pending = dict(zip(missing, packed, strict=True))
    if workers == 0 or not pending:
        arrivals = in_this_process(packed_job, pending)
    elif client is None:
        arrivals = on_processes(packed_job, pending, workers)
    else:
        arrivals = on_cluster(packed_job, pending, client)
    with (
        contextlib.suppress(KeyboardInterrupt),
        contextlib.closing(arrivals),
        progress.bar(),
        progress.labelled("sweep"),
    ):
        for number, outcome in arrivals:
            outcomes[number] = outcome
            if files and not isinstance(outcome, str):
                _keep(files[number], labels[number], outcome)
            progress.advance(len(outcomes), len(values))
    return _table(labels, [outcomes.get(number, INTERRUPTED) for number in range(len(values))])


def _files(store: Path, job: Job, cases: Sequence[Case]) -> list[Path]:
    """Name each case's file by all that decides its figures, so that no two sweeps can mix."""
    folder = store / fingerprint((installed_code(), job))
    if not folder.exists() and any(store.glob("*/*.case")):
        logger.warning("The cases in %s are of other code or settings, so none is reused.", store)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(f"Cannot make the folder {store}: {error.strerror}.") from error
    # A case that is listed twice is run twice.
    seen = Counter[str]()
    files = []
    for case in cases:
        name = fingerprint(sorted(case.items()))
        files.append(folder / f"{name}-{seen[name]}.case")
        seen[name] += 1
    return files


def _stored(files: Sequence[Path]) -> dict[int, Outcome]:
    outcomes = {}
    for number, file in enumerate(files):
        try:
            if file.exists():
                outcomes[number] = read_document(file, _KIND, _FORMAT)["figures"]
        except SetupError as error:
            logger.warning("%s That case is run again.", error)
    return outcomes


def _keep(file: Path, case: Case, figures: Outcome) -> None:
    try:
        write_document(file, _KIND, _FORMAT, {"case": _describe(case), "figures": figures})
    except SetupError as error:
        # A full disk should not cost the figures that are in memory.
        logger.warning("%s That case is in the table, but not in the store.", error)


def _describe(case: Case) -> str:
    return ", ".join(f"{name}={value}" for name, value in case.items())


def _table(labels: Sequence[Case], outcomes: Sequence[Outcome]) -> Sweep:
    errors = [outcome if isinstance(outcome, str) else "" for outcome in outcomes]
    if failed := [error for error in errors if error]:
        logger.warning(
            "%d of %d cases have no figures; the first: %s", len(failed), len(errors), failed[0]
        )
    cases = pd.DataFrame(labels)
    figures = pd.DataFrame([{} if isinstance(each, str) else each for each in outcomes])
    figures = figures.rename(columns={name: f"{name}.result" for name in (*cases, "error")})
    table = Sweep(pd.concat([cases, figures], axis=1).assign(error=errors))
    table.parameters = tuple(cases)
    return table
