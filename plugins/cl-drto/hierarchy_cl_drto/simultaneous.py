"""The simultaneous route: the whole prediction as the constraints of one NLP.

Each controller QP is replaced by its KKT conditions (eq. 2.7-2.10, condensed). Complementarity is
an exact penalty (eq. 2.11), which rises until it holds. With no QP this is open-loop DRTO.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

import hierarchy_core as hc
from hierarchy_cl_drto.objective import LIMIT_PENALTY, Objective
from hierarchy_cl_drto.rollout import Trajectory
from hierarchy_cl_drto.stage import Stage
from hierarchy_cl_drto.table import Indices
from hierarchy_cl_drto.wiring import Wiring
from hierarchy_core.toolkit import NLP, Array

_PENALTIES = 10.0 ** np.arange(0, 8)
_COMPLEMENTARITY = 1e-6
_MOST_ITERATIONS = 500
# The start is a simulation, so IPOPT should not push it far from its bounds.
_OPTIONS = {
    "mu_init": 1e-3,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "max_iter": _MOST_ITERATIONS,
    "diverging_iterates_tol": 1e10,
    "nlp_scaling_method": "none",
}


class Solved(NamedTuple):
    """The decisions, and the prediction that the NLP made of them."""

    status: hc.Status
    decisions: Array
    trajectory: Trajectory
    iterations: int
    penalty: float


class Simultaneous:
    """The NLP for one sequence of stages.

    Args:
        slots, columns: The entries of the table that are decided, and the decision for each.
        scale: The size of each decision.
        move_limits: The largest change per sample of the inputs that are decided directly.
    """

    def __init__(
        self,
        wiring: Wiring,
        stages: Sequence[Stage],
        objective: Objective,
        *,
        slots: Indices,
        columns: Indices,
        scale: Array,
        move_limits: Mapping[str, float] | None = None,
    ) -> None:
        self._wiring, self._objective = wiring, objective
        self._variables: list[tuple[ca.MX, float, float]] = []
        self._constraints: list[tuple[ca.MX, float, float]] = []
        self._products: list[ca.MX] = []
        self._groups: dict[Stage, list[int]] = {stage: [] for stage in stages}
        for sample, stage in enumerate(stages):
            self._groups[stage].append(sample)
        written = [tail.writes for tail in wiring.tails]
        self._solved_for = np.concatenate([wiring.links[0], *written])
        self._unknown = np.concatenate([slots, self._solved_for])

        horizon, entries = wiring.horizon, wiring.table.size
        known, table_scale = ca.MX.sym("table", entries), ca.MX.sym("table_scale", entries)
        initial, state_scale = ca.MX.sym("initial", wiring.size), ca.MX.sym("scale", wiring.size)
        prices = ca.MX.sym("prices", len(objective.economics.economics.prices), horizon)
        size, penalty = ca.MX.sym("size"), ca.MX.sym("penalty")

        decisions = self._variable(len(scale))
        later = self._variable(wiring.size, horizon) * ca.repmat(state_scale, 1, horizon)
        states = ca.horzcat(initial, later)
        solved_for = self._variable(len(self._solved_for)) * _take(table_scale, self._solved_for)
        unknown = ca.vertcat(_take(decisions * scale, columns), solved_for)
        table = known + ca.mtimes(_selection(self._unknown, entries).T, unknown)
        read = ca.reshape(_take(table, wiring.reads.ravel()), wiring.reads.shape[::-1])
        vectors = ca.vertcat(states[:, :-1], read)
        signals = ca.vertcat(vectors, later)[wiring.watch.tolist(), :]

        self._follow_stages(vectors, later, state_scale)
        self._follow_tails(states, table, signals, table_scale)
        if wiring.step:
            self._collocate(wiring.step.equations, vectors, later, state_scale)
        for name, limit in (move_limits or {}).items():
            typical = wiring.model.inputs[name].scale
            change = ca.diff(states[wiring.rows[name], :], 1, 1) / typical
            self._require(change, -limit / typical, limit / typical)

        economics = objective.economics
        priced = signals[: len(economics.signals), :]
        rates, limited = economics.function.map(horizon)(priced, prices)
        limited = limited / np.tile(economics.scales[:, None], horizon)
        excess = self._variable(len(economics.limited), horizon, low=0)
        gap = sum(self._products, ca.MX(0))
        cost = LIMIT_PENALTY * ca.sum1(ca.vec(excess)) - ca.sum2(rates) / size + penalty * gap
        constraints = [*(each[0] for each in self._constraints), limited + excess, limited - excess]
        variables = ca.veccat(*(each[0] for each in self._variables))
        parameters = ca.veccat(known, table_scale, initial, state_scale, prices, size, penalty)
        self._nlp = NLP(
            variables, cost, ca.densify(ca.veccat(*constraints)), parameters, options=_OPTIONS
        )
        results = [decisions, signals.T, states.T, table, gap]
        self._read = ca.Function("read", [variables, parameters], results)

    def solve(self, decisions: Array, start: Trajectory, bounds: Array, *, size: float) -> Solved:
        """Solve from scaled decisions and their prediction. ``size`` is a typical profit rate."""
        objective, states = self._objective, start.states
        state_scale = self._state_scale(start)
        known, table_scale = start.table.copy(), np.maximum(np.abs(start.table), 1)
        known[self._unknown] = 0
        parameters = [known, table_scale, states[0], state_scale, objective.prices.ravel()]
        guess = [decisions, states[1:] / state_scale, (start.table / table_scale)[self._solved_for]]
        guess += self._guess_conditions(start)
        guess += [start.points, objective.value(start.signals[..., 0]).excess]
        variables = np.concatenate([part.ravel() for part in guess])
        low, high = _ends(self._variables)
        low[: len(decisions)], high[: len(decisions)] = bounds
        floor, ceiling = _ends(self._constraints)
        unbounded = np.full(objective.low.size, np.inf)
        floor = np.concatenate([floor, objective.low.ravel(), -unbounded])
        ceiling = np.concatenate([ceiling, unbounded, objective.high.ravel()])

        iterations = 0
        for penalty in _PENALTIES:
            numbers = np.concatenate([*parameters, [size, penalty]])
            found = self._nlp.solve(
                variables, numbers, bounds=(low, high), constraint_bounds=(floor, ceiling)
            )
            iterations += found.iterations
            chosen, signals, path, table, gap = (
                part.full() for part in self._read(found.variables, numbers)
            )
            holds = gap.item() <= _COMPLEMENTARITY * objective.horizon
            # A higher penalty does not help a solve that has run out of iterations.
            lost = found.iterations >= _MOST_ITERATIONS and not found.status.usable
            if not self._products or lost or (holds and found.status.usable):
                break
            variables = found.variables if found.status.usable else variables
        trajectory = Trajectory(signals[..., None], path, table.ravel(), start.points)
        status = found.status if holds or not found.status.usable else hc.Status.SUBOPTIMAL
        return Solved(status, chosen.ravel(), trajectory, iterations, float(penalty))

    def _state_scale(self, start: Trajectory) -> Array:
        """Size the model's signals by their values, and the controllers' states by their terms.

        A bias is a small difference of large terms, so its value says nothing of its size.
        """
        wiring, declared = self._wiring, self._wiring.model.signals
        sizes = np.abs(start.states).max(axis=0)
        for name, row in wiring.rows.items():
            sizes[row] = max(sizes[row], declared[name].scale)
        causes = np.concatenate([sizes, np.abs(start.table[wiring.reads]).max(axis=0)])
        rows = list(itertools.chain(*wiring.memories))
        for stage in self._groups:
            sizes[rows] = np.maximum(sizes[rows], np.abs(stage.free[rows] * causes).max(axis=1))
        return _sizes(sizes)

    def _variable(self, rows: int, columns: int = 1, *, low: float = -np.inf) -> ca.MX:
        self._variables.append((ca.MX.sym("variable", rows, columns), low, np.inf))
        return self._variables[-1][0]

    def _require(self, expression: ca.MX, low: float = 0.0, high: float = 0.0) -> None:
        self._constraints.append((expression, low, high))

    def _apply(self, stage: Stage, vectors: ca.MX) -> ca.MX:
        """Return a stage's results for some vectors, and add the KKT conditions of its QPs."""
        results, count = ca.mtimes(_sparse(stage.free), vectors), vectors.shape[1]
        if not stage.lower.size:
            return results
        sides, ends, to_multipliers = _one_sided(stage)
        multipliers, room = (self._variable(len(ends), count, low=0) for _ in range(2))
        reached = ca.mtimes(_sparse(sides @ stage.offsets), vectors)
        reached -= ca.mtimes(_sparse(sides @ stage.gram @ to_multipliers), multipliers)
        self._require(reached + room - np.tile(ends[:, None], count))
        self._products.append(ca.dot(multipliers, room))
        return results + ca.mtimes(_sparse(stage.effect @ to_multipliers), multipliers)

    def _follow_stages(self, vectors: ca.MX, later: ca.MX, state_scale: ca.MX) -> None:
        """Require each sample to lead to the next. Collocation covers a nonlinear model's rows."""
        first = self._wiring.responses if self._wiring.step else 0
        for stage, samples in self._groups.items():
            errors = self._apply(stage, vectors[:, samples]) - later[:, samples]
            self._require((errors / ca.repmat(state_scale, 1, len(samples)))[first:, :])

    def _follow_tails(self, states: ca.MX, table: ca.MX, signals: ca.MX, scale: ca.MX) -> None:
        """Require the table to hold what the long problems plan, and tie them by eq. 5.4."""
        for tail in self._wiring.tails:
            vector = ca.vertcat(states[:, tail.sample], _take(table, tail.reads))
            errors = self._apply(tail.stage, vector) - _take(table, tail.writes)
            self._require(errors / _take(scale, tail.writes))
        variables, foreseen, samples, places = self._wiring.links
        outputs = _take(ca.vec(signals), samples * signals.shape[0] + places)
        errors = outputs - _take(table, variables) - _take(table, foreseen)
        self._require(errors / _take(scale, foreseen))

    def _collocate(
        self, equations: ca.Function, vectors: ca.MX, later: ca.MX, state_scale: ca.MX
    ) -> None:
        wiring, horizon = self._wiring, self._wiring.horizon
        inputs = later[wiring.inputs.tolist(), :] + vectors[wiring.input_bias, :]
        residuals, after = equations.map(horizon)(
            self._variable(equations.size1_in(0), horizon),
            ca.vertcat(vectors[: len(wiring.model.states), :], inputs),
            vectors[wiring.given, :] if wiring.given else ca.MX(0, horizon),
        )
        bias = ca.vertcat(
            ca.MX(wiring.responses - len(wiring.bias), horizon), vectors[wiring.bias, :]
        )
        errors = after + bias - later[: wiring.responses, :]
        self._require(residuals)
        self._require(errors / ca.repmat(state_scale[: wiring.responses], 1, horizon))

    def _guess_conditions(self, start: Trajectory) -> list[Array]:
        """Return the multipliers and the room of every QP along a prediction."""
        wiring, states, table = self._wiring, start.states, start.table
        vectors = np.hstack([states[:-1], table[wiring.reads]])
        uses = [(stage, vectors[samples]) for stage, samples in self._groups.items()]
        uses += [
            (tail.stage, np.concatenate([states[tail.sample], table[tail.reads]])[None])
            for tail in wiring.tails
        ]
        guess = []
        for stage, given in uses:
            if stage.lower.size:
                sides, ends, _ = _one_sided(stage)
                offsets = given @ stage.offsets.T
                multipliers = np.array([stage.multipliers(row) for row in offsets])
                guess.append(np.maximum(multipliers * np.diag(stage.gram) @ sides.T, 0))
                guess.append(np.maximum(ends - (offsets - multipliers @ stage.gram) @ sides.T, 0))
        return guess


def count_variables(
    wiring: Wiring, stages: Sequence[Stage], decisions: int, objective: Objective
) -> int:
    """Return the size that the NLP has, or would have."""
    uses = [*stages, *(tail.stage for tail in wiring.tails)]
    sides = {stage: np.isfinite([stage.lower, stage.upper]).sum() for stage in set(uses)}
    points = wiring.step.equations.size1_in(0) if wiring.step else 0
    entries = wiring.links.shape[1] + sum(len(tail.writes) for tail in wiring.tails)
    per_sample = wiring.size + points + len(objective.economics.limited)
    return int(
        decisions + entries + wiring.horizon * per_sample + 2 * sum(sides[each] for each in uses)
    )


def _one_sided(stage: Stage) -> tuple[Array, Array, Array]:
    """Return the constraints as ``sides @ values <= ends``, and the map to the QPs' multipliers.

    The NLP's multipliers are scaled to the unit of the constraints.
    """
    sides = np.vstack([np.eye(len(stage.upper)), -np.eye(len(stage.lower))])
    ends = np.concatenate([stage.upper, -stage.lower])
    finite = np.isfinite(ends)
    return sides[finite], ends[finite], sides[finite].T / _sizes(np.diag(stage.gram))[:, None]


def _sizes(values: Array) -> Array:
    return np.where(values > 1e-9, values, 1.0)


def _ends(entries: Sequence[tuple[ca.MX, float, float]]) -> Array:
    counts = [expression.numel() for expression, _, _ in entries]
    return np.repeat([entry[1:] for entry in entries], counts, axis=0).T.astype(float)


def _sparse(matrix: Array) -> ca.DM:
    return ca.DM(sparse.csc_matrix(matrix))


def _selection(indices: Indices, size: int) -> ca.DM:
    count = len(indices)
    return ca.DM(sparse.csc_matrix((np.ones(count), (np.arange(count), indices)), (count, size)))


def _take(vector: ca.MX, indices: Indices) -> ca.MX:
    return vector[indices.tolist()] if len(indices) else ca.MX(0, 1)
