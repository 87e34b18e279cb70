"""The steady state that comes nearest to some targets: an ideal controller's, or a fit's."""

import math
from collections.abc import Iterable, Mapping, Sequence

import casadi as ca
import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import NLP, column, equation_sizes, gather, scales

# A weighted sum of quantities, and the value that it should have.
Target = tuple[Mapping[str, float], float]

_OPTIONS = {"tol": 1e-10, "acceptable_tol": 1e-8, "mu_init": 1e-6, "max_iter": 300}


class Nearest:
    """Minimise the squared misses of some targets over a model's steady states.

    Args:
        model: The process.
        economics: The profit to report, and the derived quantities.
        names: The quantities that targets may use.
        limited: The outputs and derived quantities that may be given a range.
        count: The most targets in one solve.
    """

    def __init__(
        self,
        model: hc.Model,
        economics: hc.Economics,
        names: Iterable[str],
        limited: Iterable[str],
        count: int,
    ) -> None:
        self._model, self._economics = model, economics.bind(model)
        self._scale = scales(model.variables)
        self._names, self._count = list(dict.fromkeys(names)), count
        self._limited = [name for name in dict.fromkeys(limited) if name not in model.variables]
        vectors, symbols = model.symbols()
        variables = column(vectors)
        rates, residuals, outputs = model.function(*vectors)
        balances = column([rates - (vectors[0] if model.dt else 0), residuals])
        symbols |= {name: outputs[row] for row, name in enumerate(model.outputs)}
        signals = column(symbols[name] for name in self._economics.signals)
        prices = ca.SX.sym("prices", len(economics.prices))
        profit, _ = self._economics.function(signals, prices)
        derived = self._economics.details(signals, prices)[0]
        symbols |= {name: derived[row] for row, name in enumerate(economics.derived)}
        self._quantities = list(symbols)
        self._report = ca.Function(
            "report", [variables, prices], [profit, column(symbols.values())]
        )

        sizes = {name: signal.scale for name, signal in model.signals.items()}
        sizes |= zip(self._economics.limited, self._economics.scales, strict=True)
        self._sizes = np.array([sizes.get(name, 1.0) for name in self._limited])
        # The misses are variables of their own, which keeps the Hessian sparse and well scaled.
        misses = ca.SX.sym("misses", count)
        weights, targets = ca.SX.sym("h", count, len(self._names)), ca.SX.sym("targets", count)
        used = column(symbols[name] for name in self._names)
        constraints = column(
            [
                balances / equation_sizes(model),
                ca.mtimes(weights, used) - targets - misses,
                *(
                    symbols[name] / size
                    for name, size in zip(self._limited, self._sizes, strict=True)
                ),
            ]
        )
        self._equalities = balances.shape[0] + count
        self._nlp = NLP(
            column([variables, misses]),
            ca.sumsqr(misses),
            ca.substitute(constraints, variables, variables * self._scale),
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
        model, unbounded = self._model, (-math.inf, math.inf)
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
        prices = self._economics.prices(np.array([time]))[:, 0]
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
        profit, found = self._report(solution.variables[: len(self._scale)] * self._scale, prices)
        return dict(zip(self._quantities, found.full().ravel().tolist(), strict=True)), float(
            profit
        )
