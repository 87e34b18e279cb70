"""The steady state that comes nearest to some targets: an ideal controller's, or a fit's."""

import math
from collections.abc import Iterable, Mapping, Sequence

import casadi as ca
import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import NLP, SteadyProblem, column, gather, scales

# A weighted sum of quantities, and the value that it should have.
Target = tuple[Mapping[str, float], float]

_OPTIONS = {"tol": 1e-10, "acceptable_tol": 1e-8, "mu_init": 1e-6, "max_iter": 300}


class Nearest:
    """Minimise the squared misses of some targets over a model's steady states.

    Args:
        steady: The model and its economics, whose profit is reported.
        names: The quantities that targets may use.
        limited: The outputs and derived quantities that may be given a range.
        count: The most targets in one solve.
    """

    def __init__(
        self, steady: SteadyProblem, names: Iterable[str], limited: Iterable[str], count: int
    ) -> None:
        self._steady, model = steady, steady.model
        self._scale = scales(model.variables)
        self._names, self._count = list(dict.fromkeys(names)), count
        self._limited = [name for name in dict.fromkeys(limited) if name not in model.variables]
        self._sizes = steady.sizes[[steady.quantities.index(name) for name in self._limited]]
        variables = ca.SX.sym("variables", len(self._scale))
        prices = ca.SX.sym("prices", len(steady.economics.economics.prices))
        profit, balances, quantities = steady.equations(variables * self._scale, prices)
        self._report = ca.Function("report", [variables, prices], [profit, quantities])
        symbols = dict(zip(steady.quantities, ca.vertsplit(quantities), strict=True))
        # The misses are variables of their own, which keeps the Hessian sparse and well scaled.
        misses = ca.SX.sym("misses", count)
        weights, targets = ca.SX.sym("h", count, len(self._names)), ca.SX.sym("targets", count)
        used = column(symbols[name] for name in self._names)
        limits = column(symbols[name] for name in self._limited) / self._sizes
        constraints = column([balances, ca.mtimes(weights, used) - targets - misses, limits])
        self._equalities = balances.shape[0] + count
        self._nlp = NLP(
            column([variables, misses]),
            ca.sumsqr(misses),
            constraints,
            column([ca.vec(weights), targets, prices]),
            options=_OPTIONS,
        )

    def solve(
        self,
        values: Mapping[str, float],
        targets: Sequence[Target],
        ranges: Mapping[str, tuple[float, float]],
        time: float,
    ) -> tuple[dict[str, float], float] | None:
        """Return every quantity and the profit, or None if no such steady state is found.

        ``values`` is the guess. An input, disturbance or parameter without a range stays there.
        """
        model, unbounded = self._steady.model, (-math.inf, math.inf)
        weights, wanted = np.zeros((self._count, len(self._names))), np.zeros(self._count)
        for row, (terms, target) in enumerate(targets):
            weights[row], wanted[row] = [terms.get(name, 0.0) for name in self._names], target
        ends = {name: (values[name], values[name]) for name in model.variables}
        ends |= dict.fromkeys([*model.states, *model.algebraics], unbounded)
        ends |= {name: ranges[name] for name in ranges if name in ends}
        bounds = np.array(list(ends.values())).T / self._scale
        limits = np.reshape([ranges.get(name, unbounded) for name in self._limited], (-1, 2)).T
        if np.any(bounds[0] > bounds[1]) or np.any(limits[0] > limits[1]):
            return None
        prices = self._steady.economics.prices(np.array([time]))[:, 0]
        solution = self._nlp.solve(
            np.pad(gather(values, model.variables) / self._scale, (0, self._count)),
            np.concatenate([weights.ravel("F"), wanted, prices]),
            bounds=tuple(np.hstack([bounds, np.tile([[-np.inf], [np.inf]], self._count)])),
            constraint_bounds=tuple(
                np.hstack([np.zeros((2, self._equalities)), limits / self._sizes])
            ),
        )
        if solution.status is not hc.Status.SOLVED:
            return None
        profit, found = self._report(solution.variables[: len(self._scale)], prices)
        quantities = dict(zip(self._steady.quantities, found.full().ravel().tolist(), strict=True))
        return quantities, float(profit)
