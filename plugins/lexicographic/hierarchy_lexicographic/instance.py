"""The numbers of one solve: where the plant stands, and what is known of the time ahead."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, gather
from hierarchy_lexicographic.transcription import Transcription


@dataclass(frozen=True, kw_only=True, eq=False)
class Situation:
    """What a solve starts from.

    Attributes:
        values: Every signal at ``time``.
        steps: How many steps count, if the horizon has shrunk.
        foresight: Whether prices and limits are known ahead even where they have no preview.
        forecasts: Disturbances and parameters in each step. The others keep their value.
        biases: What to add to each output, and to the effect of each input.
        fixed: The inputs that keep their value.
        previous: The values from which the first step's changes are counted, if they are.
        last: The last plan's value in each step.
    """

    time: float
    values: Mapping[str, float]
    steps: int
    foresight: bool = True
    forecasts: Mapping[str, Array] = field(default_factory=dict)
    biases: Mapping[str, float] = field(default_factory=dict)
    fixed: Collection[str] = ()
    previous: Mapping[str, float] = field(default_factory=dict)
    last: Mapping[str, Array] = field(default_factory=dict)


class Instance:
    """A transcription with its numbers.

    Attributes:
        bounds: The low and the high table.
        first: Each signal and derived quantity at the start.
        sizes: How much each objective typically varies in one step.
        resting: Unknowns that hold everything where it is now.
    """

    def __init__(self, program: Transcription, situation: Situation) -> None:
        self.program, self.situation, self.steps = program, situation, situation.steps
        self.times: Array = situation.time + program.dt * np.arange(program.horizon + 1)
        self._now = None if situation.foresight else situation.time
        model, values = program.model, situation.values
        prices = program.economics.prices(self.times[:-1], now=self._now).T
        first = program.costs.quantities(gather(values, model.signals), prices[0]).full().ravel()
        self.first = dict(zip(program.names, first.tolist(), strict=True))
        self.sizes: Array = program.dt * program.costs.sizes(prices)

        unbiased = {name: values[name] - situation.biases.get(name, 0) for name in program.solved}
        point = np.tile(gather(unbiased, program.solved), len(program.weights))
        row = np.concatenate(
            [gather(values, model.inputs), [0] * len(program.costs.hurried), point]
        )
        self.resting: Array = np.tile(row / program.scale, (program.horizon, 1))
        knowns = self._knowns(prices)
        self.bounds = self._bounds()
        self._schedule(knowns)
        # Steps beyond a shrunken horizon are frozen, and bound by nothing.
        self.bounds[:, self.steps :] = np.array([-np.inf, np.inf])[:, None, None]
        self.bounds[:, self.steps :, : program.width] = self.resting[self.steps :]
        steadied = gather(self.first | dict(situation.previous), program.costs.steadied)
        self.parameters: Array = np.concatenate(
            [knowns.ravel(), gather(unbiased, model.states), first, steadied]
        )

    def evaluate(self, unknowns: Array) -> tuple[Array, Array]:
        """Return the objectives, and the table that ``bounds`` applies to."""
        objectives, constraints = self.program.function(unknowns.ravel(), self.parameters)
        rows = constraints.full().reshape(len(unknowns), -1)
        return objectives.full().ravel(), np.hstack([unknowns, rows])

    def tightened(self, unknowns: Array) -> Array:
        """Return the unknowns with each gap at the true distance from the next order."""
        columns, tight = self.program.columns, unknowns.copy()
        if self.program.costs.hurried:
            tight[:, columns["gaps"]] = 0
            excess = self.excess(self.evaluate(tight)[1])
            tight[:, columns["gaps"]] = excess[:, columns["under"]] + excess[:, columns["over"]]
        return tight

    def excess(self, table: Array) -> Array:
        """Return how far each entry of a table is outside its bounds."""
        return np.maximum(0, np.maximum(self.bounds[0] - table, table - self.bounds[1]))

    def trajectories(self, unknowns: Array) -> dict[str, Array]:
        """Return each signal and derived quantity as in ``Result.frame``: ``steps + 1`` values."""
        program = self.program
        ends = program.trajectories(unknowns.ravel(), self.parameters).full()[:, : self.steps]
        ends += 0.0  # A solver's -0.0 looks like a broken bound.
        return {
            name: np.r_[self.first[name], row] if program.responds(name) else np.r_[row, row[-1]]
            for name, row in zip(program.names, ends, strict=True)
            if not name.startswith("_")
        }

    def _knowns(self, prices: Array) -> Array:
        program, situation, model = self.program, self.situation, self.program.model
        knowns = np.zeros((program.horizon, program.knowns["last"].stop))
        block = {name: knowns[:, where] for name, where in program.knowns.items()}
        block["active"][: self.steps] = 1
        block["prices"][:] = prices
        for group in ("disturbances", "parameters"):
            for index, name in enumerate(getattr(model, group)):
                block[group][:, index] = situation.forecasts.get(name, situation.values[name])
        block["input_biases"][:] = [situation.biases.get(name, 0) for name in model.inputs]
        block["output_biases"][:] = [situation.biases.get(name, 0) for name in model.outputs]
        block["counted"][:] = 1
        block["counted"][0] = [
            name in situation.previous or program.responds(name) for name in program.costs.steadied
        ]
        for index, name in enumerate(program.costs.anchored):
            # Without a last plan, staying where the plant is stands in for one.
            block["last"][:, index] = situation.last.get(name, self.first[name])
        return knowns

    def _bounds(self) -> Array:
        program, situation, model = self.program, self.situation, self.program.model
        columns, sizes = program.columns, program.costs.scales
        bounds = np.empty((2, program.horizon, columns["over"].stop))
        bounds[0], bounds[1] = -np.inf, np.inf
        ends = [
            (situation.values[name],) * 2 if name in situation.fixed else (signal.low, signal.high)
            for name, signal in model.inputs.items()
        ]
        ends += [(0, np.inf)] * len(program.costs.hurried)
        ends += len(program.weights) * [
            (
                signal.low - situation.biases.get(name, 0),
                signal.high - situation.biases.get(name, 0),
            )
            for name, signal in program.solved.items()
        ]
        bounds[:, :, : program.width] = (np.transpose(ends) / program.scale)[:, None]
        bounds[:, :, columns["balances"]] = 0

        economics = program.economics
        limits = np.array(economics.limits(self.times[:-1], now=self._now, dt=program.dt))
        for index, name in enumerate(program.limited, columns["limits"].start):
            low, high = limits[:, economics.limited.index(name)]
            if np.any(low > high):
                raise hc.SetupError(f"The limits of {name!r} lie outside its bounds. Widen either.")
            bounds[:, :, index] = np.array([low, high]) / sizes[name]
        for index, (name, limit) in enumerate(program.move_limits.items(), columns["moves"].start):
            bounds[:, :, index] = np.array([[-limit], [limit]]) / sizes[name]
        return bounds

    def _schedule(self, knowns: Array) -> None:
        """Put each order in the step where it falls due."""
        program, bounds = self.program, self.bounds
        columns, every = program.columns, np.arange(program.horizon)
        for index, (name, orders) in enumerate(program.orders.items()):
            ends = np.array([orders.low, orders.high]) / program.costs.scales[name]
            steps, left = orders.steps(self.situation.time, program.dt)
            seen = (steps >= 0) & (steps < self.steps)
            bounds[:, steps[seen], columns["orders"].start + index] = ends[:, seen]
            if program.responds(name):
                knowns[steps[seen], program.knowns["early"].start + index] = left[seen]
            if name in program.costs.hurried:
                following = steps.searchsorted(every)
                waiting, offset = following < len(steps), program.costs.hurried.index(name)
                bounds[0, waiting, columns["under"].start + offset] = ends[0, following[waiting]]
                bounds[1, waiting, columns["over"].start + offset] = ends[1, following[waiting]]
