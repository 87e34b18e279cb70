"""The baseline for closed-loop DRTO: the thesis's full-space formulation, under IPOPT.

Every MPC subproblem appears with all its variables and multipliers (eq. 2.6-2.11, Table 2.1). It
is treated fairly: it is built once, scaled, started from a simulation with consistent multipliers,
and given a penalty that is large enough at the first try.
"""

from dataclasses import dataclass

import casadi as ca
import daqp
import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import NLP, Array, Belief, gather, scales


@dataclass(frozen=True)
class Tuning:
    """Weights by signal, on values over ``sizes``, and the two horizons of the MPC."""

    horizon: int
    moves: int
    weights: dict[str, float]
    move_weights: dict[str, float]
    sizes: dict[str, float]


class FullSpace:
    """Rigorous closed-loop DRTO of a sampled linear model, in scaled deviation variables."""

    def __init__(
        self,
        model: hc.LinearModel,
        economics: hc.Economics,
        tuning: Tuning,
        *,
        horizon: int,
        every: int,
        reference_bounds: dict[str, tuple[float, float]],
        penalty: float,
    ) -> None:
        self.model, self.tuning, self.horizon, self.every = model, tuning, horizon, every
        self.economics, self.tracked = economics.bind(model), list(tuning.weights)
        self.nominal = model.point()
        self.sizes = {name: tuning.sizes.get(name, 1.0) for name in model.inputs | model.outputs}
        self.state_scale = scales(model.states)
        into, out = gather(self.sizes, model.inputs), gather(self.sizes, model.outputs)
        self.a = model.a * self.state_scale / self.state_scale[:, None]
        self.b = model.b[:, : len(into)] * into / self.state_scale[:, None]
        self.c = model.c * self.state_scale / out[:, None]
        self.q = np.array([tuning.weights.get(name, 0) for name in model.outputs])
        self.s = np.array([tuning.weights.get(name, 0) for name in model.inputs])
        self.r = gather(tuning.move_weights, model.inputs)
        self.ends = np.array([self.scaled(u, each.bounds) for u, each in model.inputs.items()]).T
        self.reference_ends = np.array([self.scaled(n, reference_bounds[n]) for n in self.tracked])
        self._build(penalty)

    def scaled(self, name: str, values: object) -> Array:
        """Return values of a signal as scaled deviations."""
        return (np.asarray(values) - self.nominal[name]) / self.sizes[name]

    def solve(
        self, belief: Belief, now: float, references: Array, size: float
    ) -> tuple[Array, float, float]:
        """Return the best references by signal and interval, their profit and complementarity."""
        model, times = self.model, now + self.model.dt * np.arange(self.horizon)
        values = dict(zip(model.variables, belief["variables"], strict=True))
        state = (
            gather(values, model.states) - gather(self.nominal, model.states)
        ) / self.state_scale
        applied = np.array([self.scaled(name, values[name]) for name in model.inputs])
        bias = belief["bias"] / gather(self.sizes, model.outputs)
        start = np.array(
            [self.scaled(*pair) for pair in zip(self.tracked, references, strict=True)]
        )
        low, high = self.low.copy(), np.full(len(self.low), np.inf)
        low[: start.size], high[: start.size] = np.tile(self.reference_ends.T, start.shape[1])
        limits = np.array(self.economics.limits(times, now=now)) / self.economics.scales[:, None]
        floor, ceiling = (
            np.concatenate([np.zeros(self.equalities), end.T.ravel()]) for end in limits
        )
        prices = self.economics.prices(times[:1]).ravel()
        found = self.nlp.solve(
            np.concatenate([start.T.ravel(), *self._simulate(state, applied, bias, start)]),
            np.concatenate([state, applied, bias, prices, [size]]),
            bounds=(low, high),
            constraint_bounds=(floor, ceiling),
        )
        if not found.status.usable:
            raise hc.SolveError(f"The full-space NLP ended with: {found.message}.")
        best = found.variables[: start.size].reshape(-1, len(start)).T
        best = best * gather(self.sizes, self.tracked)[:, None]
        profit, gap = map(float, self.read(found.variables, prices))
        return best + gather(self.nominal, self.tracked)[:, None], model.dt * profit, gap

    def _targets(self, references: object, step: int, names: dict, count: int) -> list[list]:
        """Return one subproblem's set-points, as rows by signal."""
        blocks = np.minimum(step + np.arange(count), self.horizon - 1) // self.every
        return [
            [references[self.tracked.index(name), int(block)] for block in blocks]
            if name in self.tracked
            else [0.0] * count
            for name in names
        ]

    def _shapes(self) -> list[tuple[int, int]]:
        """Return the shapes of x, y, u, du, lambda 1 to 3, eta 1 and 2, and mu 1 and 2."""
        p, m = self.tuning.horizon, self.tuning.moves
        x, y, u = (len(self.a), p), (len(self.c), p), (len(self.r), m)
        return [x, y, u, u, x, y, u, u, u, u, u]

    def _build(self, penalty: float) -> None:
        model, p, m = self.model, self.tuning.horizon, self.tuning.moves
        a, b, c = (ca.sparsify(ca.DM(matrix)) for matrix in (self.a, self.b, self.c))
        q, r, s = (ca.diag(weights) for weights in (self.q, self.r, self.s))
        references = ca.SX.sym("references", len(self.tracked), self.horizon // self.every)
        counts = len(self.a), len(self.r), len(self.c), len(self.economics.economics.prices), 1
        parameters = state, applied, bias, prices, size = [ca.SX.sym("p", n) for n in counts]
        variables, low = [references], [np.zeros(references.numel())]
        equations, limited, profit, gap = [], [], 0, 0
        for step in range(self.horizon):
            parts = [ca.SX.sym("v", *shape) for shape in self._shapes()]
            x, y, u, du, lambda1, lambda2, lambda3, eta1, eta2, mu1, mu2 = parts
            y_set = ca.blockcat(self._targets(references, step, model.outputs, p))
            u_set = ca.blockcat(self._targets(references, step, model.inputs, m))
            held = ca.horzcat(u, ca.repmat(u[:, -1], 1, p - m))
            pulled = b.T @ ca.horzcat(lambda1[:, : m - 1], ca.sum2(lambda1[:, m - 1 :]))
            equations += [
                x - a @ ca.horzcat(state, x[:, :-1]) - b @ held,
                y - c @ x - ca.repmat(bias, 1, p),
                du - u + ca.horzcat(applied, u[:, :-1]),
                u - ca.repmat(self.ends[0], 1, m) - mu1,
                ca.repmat(self.ends[1], 1, m) - u - mu2,
                2 * q @ (y - y_set) - lambda2,
                2 * r @ du + lambda3,
                a.T @ _later(lambda1) - lambda1 + c.T @ lambda2,
                2 * s @ (u - u_set) + pulled - lambda3 + _later(lambda3) - eta1 + eta2,
            ]
            gap += ca.dot(eta1, mu1) + ca.dot(eta2, mu2)
            variables += parts
            low += [np.full(v.numel(), -np.inf if i < 7 else 0) for i, v in enumerate(parts)]
            # The two models are the same, so the MPC's first prediction is the DRTO's.
            state, applied = x[:, 0], u[:, 0]
            shown = zip(self.sizes, ca.vertsplit(ca.vertcat(applied, y[:, 0])), strict=True)
            values = self.nominal | {n: self.nominal[n] + self.sizes[n] * v for n, v in shown}
            signals = ca.vertcat(*(values[name] for name in self.economics.signals))
            rate, quantities = self.economics.function(signals, prices)
            profit += rate
            limited.append(quantities / self.economics.scales)
        vector, self.low = ca.veccat(*variables), np.concatenate(low)
        self.equalities = ca.veccat(*equations).numel()
        self.read = ca.Function("read", [vector, prices], [profit, gap])
        self.nlp = NLP(
            vector,
            penalty * gap - profit / size,
            ca.veccat(*equations, *limited),
            ca.veccat(*parameters),
        )

    def _simulate(
        self, state: Array, applied: Array, bias: Array, references: Array
    ) -> list[Array]:
        """Return every subproblem's solution and multipliers along the closed loop."""
        p, m, count = self.tuning.horizon, self.tuning.moves, len(self.r)

        def conditions(u: Array, step: int) -> list[Array]:
            x, lambda1 = np.empty((2, len(self.a), p + 1))
            x[:, 0], lambda1[:, p] = state, 0
            for k in range(p):
                x[:, k + 1] = self.a @ x[:, k] + self.b @ u[:, min(k, m - 1)]
            y, du = self.c @ x[:, 1:] + bias[:, None], np.diff(u, prepend=applied[:, None])
            y_set = self._targets(references, step, self.model.outputs, p)
            lambda2, lambda3 = 2 * self.q[:, None] * (y - y_set), -2 * self.r[:, None] * du
            for k in reversed(range(p)):
                lambda1[:, k] = self.a.T @ lambda1[:, k + 1] + self.c.T @ lambda2[:, k]
            slope = (
                2 * self.s[:, None] * (u - self._targets(references, step, self.model.inputs, m))
            )
            slope += np.add.reduceat(self.b.T @ lambda1, range(m), axis=1)
            slope += np.diff(lambda3, append=0)
            return [x[:, 1:], y, u, du, lambda1[:, :p], lambda2, lambda3, slope]

        def gradient(u: Array, step: int) -> Array:
            return conditions(u.reshape(count, m), step)[-1].ravel()

        zero, guess = np.zeros(count * m), []
        hessian = np.array([gradient(unit, 0) - gradient(zero, 0) for unit in np.eye(count * m)])
        low, high = np.repeat(self.ends, m, axis=1)
        for step in range(self.horizon):
            u = daqp.solve(hessian, gradient(zero, step), np.eye(count * m), high, low)[0]
            *parts, slope = conditions(u := u.reshape(count, m), step)
            parts += [np.maximum(slope, 0), np.maximum(-slope, 0)]
            parts += [u - self.ends[0][:, None], self.ends[1][:, None] - u]
            guess += [part.T.ravel() for part in parts]
            state, applied = parts[0][:, 0], u[:, 0]
        return guess


def _later(matrix: ca.SX) -> ca.SX:
    return ca.horzcat(matrix[:, 1:], ca.SX(matrix.shape[0], 1))
