"""Collects the samples of a run, and turns them into a result."""

import logging
import math
from array import array
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from hierarchy_core.contracts.messages import Measurement, Plan
from hierarchy_core.modelling.model import GROUPS, Model
from hierarchy_core.modelling.schedule import Schedule
from hierarchy_core.running.accounts import broken_limits, settle
from hierarchy_core.running.loop import Loop
from hierarchy_core.running.result import Result


class Table:
    """Rows of named numbers, packed eight bytes to a number."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = [name for name in dict.fromkeys(names) if not name.startswith("_")]
        self._numbers = array("d")

    def add(self, values: Mapping[str, float]) -> None:
        """Append a row, with NaN for each name that is absent."""
        self._numbers.fromlist([values.get(name, math.nan) for name in self._names])

    def frame(self, index: pd.Index) -> pd.DataFrame:
        """Return the rows under an index, padded with NaN or cut to its length."""
        shape = (len(index), len(self._names))
        numbers = np.full(shape[0] * shape[1], np.nan)
        numbers[: len(self._numbers)] = self._numbers[: numbers.size]
        return pd.DataFrame(numbers.reshape(shape), index=index, columns=self._names)


class Recorder:
    """The history of one run of a loop."""

    def __init__(self, model: Model, loop: Loop) -> None:
        self._model, self._loop = model, loop
        self._nominal = {name: each.nominal for name, each in model.parameters.items()}
        self._signals = Table([*model.outputs, *model.inputs, *model.variables])
        self._readings = Table(model.measured)
        estimator = loop.context.estimator
        believed = estimator and (estimator.model or loop.context.model)
        self._estimates = Table(believed.signals if believed else ())
        self._times: list[float] = []
        self._plans: list[tuple[int, Plan]] = []
        self._inputs: Mapping[str, float] = {}

    def add(self, measurement: Measurement, inputs: Mapping[str, float]) -> None:
        """Record the sample that the loop has just taken."""
        estimate, plan = self._loop.estimate, self._loop.plan
        # Where the truth is unknown, the best belief stands in.
        believed = {**estimate.states, **estimate.values}
        self._signals.add({**self._nominal, **believed, **measurement.truth, **inputs})
        self._readings.add(estimate.readings)
        self._estimates.add(believed)
        if not self._plans or self._plans[-1][1] is not plan:
            self._plans.append((len(self._times), plan))
        self._inputs = inputs
        self._times.append(measurement.time)

    def finish(self, last: Measurement, stopped: str | None) -> Result:
        """Add the final readings, and return the result."""
        loop, model = self._loop, self._model
        readings = loop.screen.good(last.values)
        believed = {**loop.estimate.states, **loop.estimate.values, **readings}
        self._signals.add({**self._nominal, **believed, **last.truth, **self._inputs})
        self._readings.add(readings)
        # Ctrl-C may land after a sample is recorded and before the next is taken up.
        earlier = [time for time in self._times if time != last.time]
        times = pd.Index([*earlier, last.time], name="time", dtype=float)
        frame = self._signals.frame(times)
        accounts = settle(frame, loop.context.economics.bind(model), loop.context.dt)
        frame = pd.concat([frame, accounts.derived, self._references(times)], axis=1)
        for time, message in broken_limits(frame, accounts.violations):
            loop.journal.note(time, "plant", message, logging.INFO)
        return Result(
            frame=frame,
            earnings=accounts.earnings,
            solves=loop.journal.solve_table(),
            events=loop.journal.event_table(),
            violations=accounts.violations,
            limits=accounts.limits,
            bands=accounts.bands,
            readings=self._readings.frame(times),
            estimates=self._estimates.frame(times),
            signals=_describe(model),
            plans=tuple(plan for _, plan in self._plans if not math.isnan(plan.time)),
            time_unit=model.time_unit,
            stopped=stopped,
        )

    def _references(self, times: pd.Index) -> pd.DataFrame:
        columns: dict[str, np.ndarray] = {}
        plans = self._plans or [(0, self._loop.plan)]
        ends = [*(first for first, _ in plans[1:]), len(times)]
        for (first, plan), end in zip(plans, ends, strict=True):
            for name, reference in plan.references.items():
                if f"{name}.ref" not in columns:
                    columns[f"{name}.ref"] = np.full(len(times), np.nan)
                columns[f"{name}.ref"][first:end] = (
                    reference.at(times[first:end].to_numpy())
                    if isinstance(reference, Schedule)
                    else plan.reference(name, times[first], range(end - first))
                )
        return pd.DataFrame(columns, index=times)


def _describe(model: Model) -> pd.DataFrame:
    rows = {
        name: (group.removesuffix("s"), signal.unit, signal.nominal, signal.low, signal.high)
        for group in (*GROUPS, "outputs")
        for name, signal in getattr(model, group).items()
        if not name.startswith("_")
    }
    columns = ["role", "unit", "nominal", "low", "high"]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)
