"""The optimal control problem of eq. 5 as a finite program, in which each step is one row."""

from collections.abc import Mapping
from itertools import accumulate

import casadi as ca
import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, check_names, check_size, collocate, column, scales
from hierarchy_lexicographic.costs import Costs
from hierarchy_lexicographic.objectives import Objective
from hierarchy_lexicographic.orders import Orders
from hierarchy_lexicographic.polynomials import degree_of

# The memory that each stage's derivatives and factorisations take, as measured on large plants.
_FLOATS_PER_OPERATION = 100


class Transcription:
    """The symbolic program, built once. Numbers come from an ``Instance``.

    Everything that has bounds is a table with one row per step, scaled to be of order one. The
    first ``width`` columns are the unknowns and the rest are functions of them.

    Attributes:
        columns: Where each block lies in that table. ``"gaps"`` are the distances that the
            objective ``earliest`` counts, which ``"under"`` and ``"over"`` define. ``"points"``
            are the states and algebraic variables at each collocation point.
        knowns: Where each block lies in the table of parameters, which also has a row per step.
        yielding: The columns whose bounds may be relaxed when they cannot be met.
        function: From (unknowns, parameters) to (objectives, constraints).
        trajectories: From the same to each of ``names`` at the end of each step.
        features: From the same to the arguments of the integrands at each point.
        affine: Whether the constraints and the features are affine in the unknowns.
    """

    def __init__(
        self,
        model: hc.Model,
        economics: hc.Economics,
        *,
        dt: float,
        horizon: int,
        degree: int,
        objectives: Mapping[str, Objective],
        orders: Mapping[str, Orders],
        move_limits: Mapping[str, float],
    ) -> None:
        self._element = element = collocate(model, dt, degree=degree)
        self.model = model = element.model
        if not model.inputs:
            raise hc.SetupError("The model has no inputs, so there is nothing to decide.")
        check_names(move_limits, model.inputs, "move_limits")
        for name, each in orders.items():
            each.check_spacing(name, dt)
        self.dt, self.horizon, self.weights = dt, horizon, element.weights
        self.objectives, self.orders, self.move_limits = objectives, orders, move_limits
        self.economics = economics.bind(model)
        self.costs = costs = Costs(model, self.economics, objectives, orders)
        self.names = tuple(costs.scales)
        self.solved = model.states | model.algebraics
        # The bounds of a state are bounds of an unknown, and need no constraint besides.
        self.limited = tuple(
            name
            for name in self.economics.limited
            if name in economics.limits or name not in self.solved
        )
        self.columns = _blocks(
            inputs=len(model.inputs),
            gaps=len(costs.hurried),
            points=len(self.solved) * len(self.weights),
            balances=len(self.solved) * len(self.weights),
            limits=len(self.limited),
            orders=len(orders),
            moves=len(move_limits),
            under=len(costs.hurried),
            over=len(costs.hurried),
        )
        self.knowns = _blocks(
            active=1,
            disturbances=len(model.disturbances),
            parameters=len(model.parameters),
            prices=len(economics.prices),
            input_biases=len(model.inputs),
            output_biases=len(model.outputs),
            early=len(orders),
            counted=len(costs.steadied),
            last=len(costs.anchored),
        )
        self.width = self.columns["points"].stop
        self.scale: Array = np.concatenate(
            [
                scales(model.inputs),
                np.ones(len(costs.hurried)),
                np.tile(scales(self.solved), len(self.weights)),
            ]
        )
        self.yielding = np.zeros(self.columns["over"].stop, dtype=bool)
        bounded = [np.isfinite([each.low, each.high]).any() for each in self.solved.values()]
        self.yielding[self.columns["points"]] = bounded * len(self.weights)
        self.yielding[self.columns["limits"]] = self.yielding[self.columns["orders"]] = True
        self._build()

    def symbols(self) -> list[ca.SX]:
        """Return fresh symbolic unknowns and parameters."""
        return self.function.sx_in()

    def interleaved(self) -> np.ndarray:
        """Return where each entry of the table lies in the vector (unknowns, constraints)."""
        entries = np.arange(self.horizon * self.columns["over"].stop)
        parts = np.split(entries, [self.horizon * self.width])
        return np.hstack([part.reshape(self.horizon, -1) for part in parts]).ravel()

    def responds(self, name: str) -> bool:
        """Tell whether a quantity belongs to the end of a step, as outputs do, or is held in it."""
        if name in self.model.signals:
            return name in self.solved or name in self.model.outputs
        return self.economics.responds(name)

    def _build(self) -> None:
        signals, step = self._step()
        count, states = self.horizon, len(self.model.states)
        operations = count * step.n_instructions() * len(self.objectives)
        what = f"A plan of {count:,} steps"
        check_size(_FLOATS_PER_OPERATION * operations, what, "Shorten the horizon")
        unknowns = ca.SX.sym("unknowns", self.width, count)
        knowns = ca.SX.sym("knowns", self.knowns["last"].stop, count)
        first_state = ca.SX.sym("state", states)
        first_values = ca.SX.sym("values", len(self.names))
        steadied_from = ca.SX.sym("steadied", len(self.costs.steadied))

        ends = signals.map(count)(unknowns, knowns)
        last_point = self.width - len(self.solved)
        rows = list(range(last_point, last_point + states))
        state = ca.mtimes(ca.diag(ca.DM(self.scale[rows])), unknowns[rows, :])
        constraints, features = step.map(count)(
            unknowns,
            knowns,
            ca.horzcat(first_state, state)[:, :count],
            ca.horzcat(first_values, ends)[:, :count],
            ca.horzcat(steadied_from, ends[self._rows(self.costs.steadied), :])[:, :count],
        )
        weights = ca.vec(ca.mtimes(ca.DM(self.dt * self.weights), knowns[0, :]))
        objectives = column(ca.mtimes(cost(features), weights) for cost in self.costs.functions)
        parameters = column([ca.vec(knowns), first_state, first_values, steadied_from])
        arguments = [ca.vec(unknowns), parameters]
        self.function = ca.Function("program", arguments, [objectives, ca.vec(constraints)])
        self.trajectories = ca.Function("trajectories", arguments, [ends])
        self.features = ca.Function("features", arguments, [ca.vec(features)])
        self.affine = degree_of(step, decided=(0, 2, 3, 4)) <= 1

    def _step(self) -> tuple[ca.Function, ca.Function]:
        """Return, for one step, the values at its end, and its constraints and features."""
        model, costs, points = self.model, self.costs, len(self.weights)
        unknowns = ca.SX.sym("unknowns", self.width)
        knowns = ca.SX.sym("knowns", self.knowns["last"].stop)
        state = ca.SX.sym("state", len(model.states))
        before = ca.SX.sym("before", len(self.names))
        steadied_from = ca.SX.sym("steadied", len(costs.steadied))
        given = {name: knowns[block, 0] for name, block in self.knowns.items()}
        inputs, gaps, solved = (
            (unknowns * self.scale)[self.columns[name], 0] for name in ("inputs", "gaps", "points")
        )
        solved = ca.reshape(solved, len(self.solved), points)
        states, algebraics = ca.vertsplit(solved, [0, len(model.states), len(self.solved)])
        causes = [inputs + given["input_biases"], given["disturbances"], given["parameters"]]
        balances = self._element.function(state, states, algebraics, *causes)[0]

        signals = []
        for point in range(points):
            outputs = model.function(states[:, point], algebraics[:, point], *causes)[2]
            entries = column([solved[:, point], inputs, *causes[1:]]).elements()
            entries += column([outputs + given["output_biases"]]).elements()
            by_name = dict(zip([*model.variables, *model.outputs], entries, strict=True))
            signals.append(column(by_name.values()))
        end = costs.quantities(signals[-1], given["prices"])

        def pick(values: ca.SX, names: Mapping[str, object] | tuple[str, ...]) -> ca.SX:
            return column(values[row] for row in self._rows(names))

        sizes = ca.DM(list(costs.scales.values()))
        reached, change = end / sizes, (end - before) / sizes
        constraints = [
            balances,
            pick(reached, self.limited),
            # A due time inside the step is met by interpolation.
            pick(reached, self.orders) - given["early"] * pick(change, self.orders),
            pick(change, self.move_limits),
            pick(reached, costs.hurried) + gaps,
            pick(reached, costs.hurried) - gaps,
        ]
        extras = [
            given["prices"],
            given["counted"] * (pick(end, costs.steadied) - steadied_from),
            pick(end, costs.anchored) - given["last"],
            gaps,
        ]
        features = ca.horzcat(*(column([each, *extras]) for each in signals))
        arguments = [unknowns, knowns, state, before, steadied_from]
        return (
            ca.Function("signals", arguments[:2], [end]),
            ca.Function("step", arguments, [column(constraints), features]),
        )

    def _rows(self, names: Mapping[str, object] | tuple[str, ...]) -> list[int]:
        return [self.names.index(name) for name in names]


def _blocks(**sizes: int) -> dict[str, slice]:
    ends = accumulate(sizes.values())
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}
