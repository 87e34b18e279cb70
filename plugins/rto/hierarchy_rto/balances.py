"""Weighted least squares under steady balances, on which reconciliation and estimation rest."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np
from scipy.linalg import null_space, qr

import hierarchy_core as hc
from hierarchy_core.toolkit import NLP, Array, Values, column, gather, scales, trace

Equations = Callable[[Values], Sequence[Any] | Mapping[str, Any]]

_RANK = 1e-9
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Fit:
    """The balanced values nearest to one set of readings, and their first-order statistics.

    Attributes:
        values: Every signal. Those that the readings leave open lie near their guesses.
        deviations: The standard deviation of each signal that the readings determine.
        read: The readings that were fitted, which index the rows of what follows.
        residuals: Each reading less its value, in standard deviations.
        variances: The variance of each residual: zero if nothing checks that reading.
        freedom: The degrees of freedom of the sum of squared residuals.
        sensitivity: For each held variable, the derivative of the residuals, times its scale.
    """

    values: dict[str, float]
    deviations: dict[str, float]
    read: list[str]
    residuals: Array
    variances: Array
    freedom: int
    sensitivity: dict[str, Array]


class Balances:
    """Equations that are zero at a steady state, over named variables.

    The bounds of states play no part, since a real plant may well break them.

    Attributes:
        variables: What the equations are written in.
        signals: The variables, and then any outputs that are computed from them.
        given: The variables that stay at their nominal values if nothing is said of them.
    """

    def __init__(
        self,
        variables: Mapping[str, hc.Signal],
        symbols: Mapping[str, ca.SX],
        balances: ca.SX,
        model: hc.Model | None = None,
    ) -> None:
        self.variables, self.model = variables, model
        self.signals = model.signals if model else variables
        self.given = (*model.disturbances, *model.parameters) if model else ()
        self._scale, self._sizes = scales(variables), scales(self.signals)
        vector = column(symbols[name] for name in variables)
        signals = column(symbols[name] for name in self.signals) / self._sizes
        balances, signals = ca.substitute([balances, signals], [vector], [vector * self._scale])
        # Sized and ranked off the nominal point, where a term may happen to vanish.
        probe = np.array([signal.nominal for signal in variables.values()]) / self._scale
        probe += 1e-3 * np.random.default_rng(0).random(len(probe))
        jacobian = ca.Function("jacobian", [vector], [ca.jacobian(balances, vector)])(probe)
        jacobian = np.nan_to_num(jacobian.full(), posinf=0, neginf=0)
        terms = np.abs(jacobian).max(axis=1, initial=0)
        terms[terms == 0] = 1
        rank = np.linalg.matrix_rank(jacobian / terms[:, None], _RANK) if len(terms) else 0
        self._independent = qr(jacobian.T / terms, pivoting=True)[2][:rank].tolist()
        results = [column([balances / terms]), signals]
        self._linear = ca.is_linear(column(results), vector)
        results += [ca.jacobian(each, vector) for each in results]
        self._function = ca.Function("balances", [vector], results)

    @classmethod
    def of_model(cls, model: hc.Model) -> Self:
        """Return the balances of a model at rest."""
        if not isinstance(model, hc.Model):
            raise hc.SetupError(f"model must be a Model, not {type(model).__name__}.")
        vectors, symbols = model.symbols()
        rates, residuals, outputs = model.function(*vectors)
        symbols |= {name: outputs[row] for row, name in enumerate(model.outputs)}
        balances = column([rates - (vectors[0] if model.dt else 0), residuals])
        return cls(model.variables, symbols, balances, model)

    @classmethod
    def of_function(
        cls, equations: Equations, variables: Mapping[str, hc.Signal], unsized: Collection[str] = ()
    ) -> Self:
        """Return the balances that a function gives as a list or a dictionary.

        The ``unsized`` variables get nominal values that make their terms as large as the others.
        """

        if not callable(equations):
            raise hc.SetupError(
                "balances must be a Model, or a function as in lambda v: [v.feed - v.product]."
            )

        def numbered(v: Values) -> dict[str, Any]:
            results: Any = equations(v)
            results = list(results.values()) if isinstance(results, Mapping) else results
            listed = results if isinstance(results, list | tuple) else [results]
            return {f"balance {number}": each for number, each in enumerate(listed, 1)}

        symbols = {name: ca.SX.sym(name) for name in variables}
        count = int(trace(lambda v: len(numbered(v)), symbols, "balances"))
        names = [f"balance {number + 1}" for number in range(count)]
        traced = hc.Model(numbered, inputs=variables, outputs=names)
        vectors, symbols = traced.symbols()
        sizes = np.array([signal.nominal for signal in variables.values()])
        pending = np.array([name in unsized for name in variables])
        for _ in unsized:
            slopes = np.nan_to_num(np.abs(traced.evaluate(sizes)[1]), posinf=0)
            terms = (slopes * np.abs(sizes))[:, ~pending].max(axis=1, initial=0)
            shares = (slopes[terms > 0] / terms[terms > 0, None]).max(axis=0, initial=0)
            reached = pending & (shares > 0)
            sizes[reached], pending = 1 / shares[reached], pending & ~reached
        sized = dict(zip(variables, map(hc.Signal, sizes.tolist()), strict=True))
        variables = {**variables, **{name: sized[name] for name in unsized}}
        return cls(variables, symbols, traced.function(*vectors)[2])

    def fit(
        self,
        readings: Mapping[str, float],
        noise: Mapping[str, float],
        *,
        unknown: Collection[str] = (),
        guess: Mapping[str, float] | None = None,
    ) -> Fit:
        """Adjust the readings that have ``noise``, and hold the other causes as they are read.

        Raises:
            SolveError: If the balances cannot be met.
        """
        model = self.model
        causes = (*model.inputs, *self.given) if model else self.variables
        held = {name: self.variables[name].nominal for name in self.given}
        held |= {name: readings[name] for name in causes if name in readings}
        held = {name: x for name, x in held.items() if name not in noise and name not in unknown}
        start = {name: signal.nominal for name, signal in self.variables.items()}
        start |= {**readings, **(guess or {}), **held}
        if model and not guess and not self._linear:
            with contextlib.suppress(hc.SolveError):
                start = model.steady_state({name: start[name] for name in causes}, guess=start)
        free = np.array([name not in held for name in self.variables])
        read = [name for name in noise if name in readings]
        rows = [list(self.signals).index(name) for name in read]
        wanted = gather(readings, read) / self._sizes[rows]
        weights = self._sizes[rows] / gather(noise, read)

        point: Array = gather(start, self.variables) / self._scale
        if not self._linear:
            point = self._search(point, free, rows, wanted, weights)
        balances, signals, jacobian, gains = (each.full() for each in self._function(point))
        if not np.isfinite(jacobian.sum() + gains.sum() + balances.sum()):
            raise hc.SolveError("The balances are not defined at these readings.")
        inverse = np.linalg.pinv(jacobian[:, free], _RANK)
        # The directions that keep the balances, split by whether any reading sees them.
        directions = gains[:, free] @ null_space(jacobian[:, free], _RANK)
        _, strengths, turn = np.linalg.svd(directions[rows])
        rank = int(np.sum(strengths > _RANK))
        seen, unseen = directions @ turn[:rank].T, directions @ turn[rank:].T
        explained, triangle = np.linalg.qr(weights[:, None] * seen[rows])
        response = np.linalg.solve(triangle.T, seen.T).T

        balances, signals = balances.ravel(), signals.ravel()
        step = -inverse @ balances
        if np.abs(balances + jacobian[:, free] @ step).max(initial=0) > 1e-6:
            raise hc.SolveError(
                f"The balances cannot be met with {', '.join(held)} taken as exact. "
                "Give noise for more of them."
            )
        if self._linear:
            signals = signals + gains[:, free] @ step
            signals += response @ explained.T @ (weights * (wanted - signals[rows]))
        unexplained = np.eye(len(rows)) - explained @ explained.T
        following = gains[:, ~free] - gains[:, free] @ inverse @ jacobian[:, ~free]
        sensitivity = -unexplained @ (weights[:, None] * following[rows])
        deviations = np.linalg.norm(response, axis=1) * self._sizes
        observable = np.abs(unseen).max(axis=1, initial=0) <= _NEGLIGIBLE
        return Fit(
            dict(zip(self.signals, (signals * self._sizes).tolist(), strict=True)),
            {name: float(deviations[i]) for i, name in enumerate(self.signals) if observable[i]},
            read,
            weights * (wanted - signals[rows]),
            np.where(np.diag(unexplained) > 1e-12, np.diag(unexplained), 0),
            len(rows) - rank,
            dict(zip([n for n in self.variables if n in held], sensitivity.T, strict=True)),
        )

    @cached_property
    def _nlp(self) -> NLP:
        vector = self._function.sx_in(0)
        balances, signals, _, _ = self._function(vector)
        wanted, weights = (ca.SX.sym(name, len(self.signals)) for name in ("wanted", "weights"))
        start = ca.SX.sym("start", len(self.variables))
        # The faint pull toward the start keeps what no reading sees from wandering.
        objective = ca.sumsqr(weights * (signals - wanted)) + 1e-9 * ca.sumsqr(vector - start)
        kept = column(balances[row] for row in self._independent)
        return NLP(vector, objective, kept, column([wanted, weights, start]))

    def _search(
        self, start: Array, free: np.ndarray, rows: list[int], wanted: Array, weights: Array
    ) -> Array:
        targets = np.zeros((2, len(self.signals)))
        targets[:, rows] = wanted, weights
        bounds = np.where(free, -np.inf, start), np.where(free, np.inf, start)
        solution = self._nlp.solve(start, np.concatenate([*targets, start]), bounds=bounds)
        if solution.status is not hc.Status.SOLVED:
            raise hc.SolveError(
                f"No values near these readings meet the balances ({solution.message}). "
                "Check the readings, and give noise for those that are not exact."
            )
        return solution.variables
