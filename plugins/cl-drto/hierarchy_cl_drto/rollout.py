"""Rolls the closed loop forward, with exact derivatives by the decisions."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import hierarchy_core as hc
from hierarchy_cl_drto.dynamics import NonlinearStep
from hierarchy_cl_drto.stage import UNKNOWN, Stage
from hierarchy_cl_drto.wiring import Wiring
from hierarchy_core.toolkit import Array

# Samples are taken in batches whose derivatives fit in the processor's cache.
_NUMBERS_PER_BATCH = 60_000


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One prediction.

    Attributes:
        signals: By sample and watched signal: the value, then its derivatives.
        states: The state at each sample, the last included.
        table: The values in the table, with what the long problems planned.
        points: For a nonlinear model, the collocation points of each sample.
    """

    signals: Array
    states: Array
    table: Array
    points: Array


class Rollout:
    """Predictions from one initial state. Each starts from the active sets of the one before."""

    def __init__(self, wiring: Wiring, stages: Sequence[Stage], initial: Array) -> None:
        self.wiring, self.stages, self.initial = wiring, stages, initial
        self._pieces = [UNKNOWN] * wiring.horizon
        self._points = np.zeros((wiring.horizon, 0))
        self._solved = len(wiring.model.states) + len(wiring.model.algebraics)
        self._feedback: Array = np.zeros(wiring.links.shape[1])
        self._tape = np.empty((0, 0, 0))
        self._bounds = np.array([[each.low, each.high] for each in wiring.model.inputs.values()]).T

    def __call__(self, table: Array) -> Trajectory:
        """Predict from a table whose first column has the values, and the rest the derivatives."""
        with np.errstate(all="ignore"):
            found = (self._with_feedback if self._feedback.size else self._roll)(table.copy())
        if not np.abs(found.states).max() < 1e30 or not np.isfinite(found.signals.sum()):
            raise hc.SolveError("The predicted closed loop diverges.")
        return found

    def _roll(self, table: Array) -> Trajectory:
        """Predict once. What the long problems plan is written into the table."""
        wiring, columns = self.wiring, table.shape[1]
        size, horizon, step = wiring.size, wiring.horizon, wiring.step
        batch = max(1, min(horizon, _NUMBERS_PER_BATCH // (wiring.width * columns)))
        if self._tape.shape[2] != columns:
            self._tape = np.empty((batch + 1, wiring.width, columns))
            self._vectors, self._results = list(self._tape), list(self._tape[1:, :size])
            self._watch = wiring.watch + wiring.width * np.arange(batch)[:, None]
        tape, vectors, results, pieces = self._tape, self._vectors, self._results, self._pieces
        for stage in set(self.stages):
            stage.prepare(columns)
        signals = np.empty((horizon, len(wiring.watch), columns))
        states, points = np.empty((horizon + 1, size)), []
        tape[0, :size] = 0
        tape[0, :size, 0] = states[0] = self.initial
        edges = sorted(
            {*range(0, horizon, batch), *(tail.sample for tail in wiring.tails), horizon}
        )
        previous, piece = None, UNKNOWN
        for first, last in itertools.pairwise(edges):
            self._plan_tails(first, tape[0, :size], table)
            tape[: last - first, size:] = table[wiring.reads[first:last]]
            for sample, vector, result in zip(range(first, last), vectors, results, strict=False):
                stage = self.stages[sample]
                if pieces[sample] is not UNKNOWN or stage is not previous:
                    piece = pieces[sample]
                piece = pieces[sample] = stage.apply(vector, result, piece)
                previous = stage
                if step:
                    points.append(self._advance(step, sample, vector, result))
            signals[first:last] = tape.reshape(-1, columns)[self._watch[: last - first]]
            states[first + 1 : last + 1] = tape[1 : last - first + 1, :size, 0]
            tape[0, :size] = tape[last - first, :size]
        self._points = np.array(points) if points else self._points
        return Trajectory(signals, states, table[:, 0].copy(), self._points)

    def _plan_tails(self, sample: int, state: Array, table: Array) -> None:
        for tail in self.wiring.tails:
            if tail.sample == sample:
                planned = np.empty((len(tail.writes), table.shape[1]))
                tail.stage.prepare(table.shape[1])
                tail.stage.apply(np.vstack([state, table[tail.reads]]), planned, UNKNOWN)
                table[tail.writes] = planned

    def _advance(self, step: NonlinearStep, sample: int, vector: Array, result: Array) -> Array:
        """Fill in the nonlinear model's response to the inputs just decided."""
        wiring, count = self.wiring, len(self.wiring.model.states)
        causes = np.concatenate([vector[:count], result[wiring.inputs]])
        values = vector[:, 0]
        # Rounding can leave an input just past its bound, where a square root has no value.
        causes[count:, 0] = causes[count:, 0].clip(*self._bounds) + values[wiring.input_bias]
        arguments = causes[:, 0], values[wiring.given]
        at_rest = step.guess(values[: self._solved])
        points = self._points[sample].copy() if self._points.size else at_rest.copy()
        try:
            end, derivative = step(points, *arguments)
        except hc.SolveError:
            # The last prediction may lie too far from this one to serve as a guess.
            points = at_rest
            end, derivative = step(points, *arguments)
        result[: wiring.responses] = derivative.dot(causes)
        result[: wiring.responses, 0] = end
        result[self._solved : wiring.responses, 0] += values[wiring.bias]
        return points

    def _with_feedback(self, table: Array) -> Trajectory:
        """Solve for the feedback variables that make each long problem foresee the plant (eq. 5.4).

        The derivatives by the decisions then follow from the implicit function theorem.
        """
        variables, foreseen, samples, places = self.wiring.links
        count, columns = len(variables), table.shape[1]
        table = np.pad(table, ((0, 0), (0, count)))
        table[variables, columns:] = np.eye(count)
        feedback, change, least = self._feedback, 0 * self._feedback, np.inf
        for _ in range(40):
            table[variables, 0] = feedback + change
            found = self._roll(table)
            outputs = found.signals[samples, places]
            errors = outputs - table[foreseen] - table[variables]
            if (size := float(np.linalg.norm(errors[:, 0]))) > least:
                change = change / 2
                continue
            feedback, least = feedback + change, size
            steps = np.linalg.solve(errors[:, columns:], -errors[:, :columns])
            change, steps[:, 0] = steps[:, 0].copy(), 0
            if size <= 1e-9 * np.linalg.norm(outputs[:, 0]) + 1e-12:
                self._feedback = feedback
                signals = found.signals[..., :columns] + found.signals[..., columns:] @ steps
                return Trajectory(signals, found.states, found.table, found.points)
        raise hc.SolveError("Found no feedback variables that tie the controllers to the plant.")
