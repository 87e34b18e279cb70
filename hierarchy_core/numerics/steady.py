"""The most profitable steady state of a model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from hierarchy_core.modelling.economics import Economics
from hierarchy_core.modelling.errors import SolveError
from hierarchy_core.modelling.model import Model
from hierarchy_core.modelling.signals import Array, gather, scales
from hierarchy_core.modelling.tracing import column
from hierarchy_core.numerics.collocation import equation_sizes
from hierarchy_core.numerics.nlp import NLP, NLPSolution
from hierarchy_core.numerics.status import Status


@dataclass(frozen=True, eq=False)
class SteadyOptimum:
    """A steady optimum, or the point where the search gave up if ``status`` is not usable.

    Attributes:
        values: Every signal, with the outputs as the plant would show them.
        profit: Money per time unit.
    """

    status: Status
    values: dict[str, float]
    profit: float
    solution: NLPSolution


class SteadyProblem:
    """Maximise profit over the steady states of a model, within its bounds and limits."""

    def __init__(self, model: Model, economics: Economics) -> None:
        self.model, self.economics = model, economics.bind(model)
        self._free = model.states | model.algebraics | model.inputs
        self._given = model.disturbances | model.parameters
        self._scale = scales(self._free)
        vectors, symbols = model.symbols()
        free, given = column(vectors[:3]), column(vectors[3:])
        bias = ca.SX.sym("bias", len(model.outputs))
        prices = ca.SX.sym("prices", len(economics.prices))
        rates, residuals, outputs = model.function(*vectors)
        shown = outputs + bias
        symbols |= {name: shown[row] for row, name in enumerate(model.outputs)}
        signals = column(symbols[name] for name in self.economics.signals)
        profit, limited = self.economics.function(signals, prices)
        _, lows, highs = self.economics.details(signals, prices)
        banded = column(symbols[name] for name in self.economics.banded)
        off_centre = ca.sumsqr((banded - (lows + highs) / 2) / (highs - lows + 1e-9))
        balances = column([rates - (vectors[0] if model.dt else 0), residuals])

        self._count = balances.shape[0]
        known = column([given, bias, prices])
        self._evaluate = ca.Function(
            "steady", [free, known], [profit, shown, ca.gradient(profit, free)]
        )
        weights = ca.SX.sym("weights", 2)
        objective = weights[0] * off_centre - weights[1] * profit
        constraints = column([balances / equation_sizes(model), limited / self.economics.scales])
        objective, constraints = ca.substitute(
            [objective, constraints], [free], [free * self._scale]
        )
        self._nlp = NLP(free, objective, constraints, column([known, weights]))

    def solve(
        self,
        values: Mapping[str, float] | None = None,
        *,
        time: float = 0.0,
        now: float | None = None,
        bias: Mapping[str, float] | None = None,
        starts: int = 0,
    ) -> SteadyOptimum:
        """Return the best optimum found.

        Far from an ``in_band`` the profit has no gradient, so one search starts at the centre
        of the bands.

        Args:
            values: The disturbances and parameters, and a guess for the rest. Others are nominal.
            time: When prices and limits are read.
            now: The present, if they may be read only as far as they can be foreseen.
            bias: What to add to each output.
            starts: How many further searches start from seeded random inputs.
        """
        point = {name: signal.nominal for name, signal in self.model.variables.items()}
        point |= values or {}
        times = np.array([time])
        known = np.concatenate(
            [
                gather(point, self._given),
                [(bias or {}).get(name, 0.0) for name in self.model.outputs],
                self.economics.prices(times, now=now)[:, 0],
            ]
        )
        limits = np.array(self.economics.limits(times, now=now))[..., 0] / self.economics.scales
        constraint_bounds = np.hstack([np.zeros((2, self._count)), limits])
        # The bounds of an output are among the limits, where they include its bias.
        bounds = np.array(
            [
                (-np.inf, np.inf) if name in self.model.outputs else signal.bounds
                for name, signal in self._free.items()
            ]
        ).T

        def search(guess: Array, *, centring: bool = False) -> NLPSolution:
            profit, _, gradient = self._evaluate(guess * self._scale, known)
            size = max(abs(float(profit)), np.abs(gradient.full().ravel() * self._scale).max())
            weights = [1, 0] if centring else [0, 1 / size if 1e-6 < size < np.inf else 1]
            return self._nlp.solve(
                guess,
                np.concatenate([known, weights]),
                bounds=(bounds[0] / self._scale, bounds[1] / self._scale),
                constraint_bounds=(constraint_bounds[0], constraint_bounds[1]),
            )

        guesses = [gather(point, self._free) / self._scale, *self._scattered(point, starts)]
        if self.economics.banded:
            guesses.append(search(guesses[0], centring=True).variables)
        found = [self._optimum(search(guess), known, point) for guess in guesses]
        usable = [optimum for optimum in found if optimum.status.usable]
        if usable:
            return max(usable, key=lambda optimum: optimum.profit)
        return min(found, key=lambda optimum: optimum.solution.violation)

    def _scattered(self, point: Mapping[str, float], count: int) -> Iterator[Array]:
        """Yield the steady states of random inputs, spread as a Latin hypercube."""
        random = np.random.default_rng(0)
        shares = {name: (random.permutation(count) + 0.5) / count for name in self.model.inputs}
        for index in range(count):
            held = {name: point[name] for name in self._given}
            for name, signal in self.model.inputs.items():
                low = signal.low if signal.low > -np.inf else point[name] - signal.scale
                high = signal.high if signal.high < np.inf else point[name] + signal.scale
                held[name] = low + shares[name][index] * (high - low)
            try:
                start = self.model.steady_state(held)
            except SolveError:
                start = {**point, **held}
            yield gather(start, self._free) / self._scale

    def _optimum(
        self, solution: NLPSolution, known: Array, point: Mapping[str, float]
    ) -> SteadyOptimum:
        free = solution.variables * self._scale
        profit, outputs, _ = self._evaluate(free, known)
        values = {name: point[name] for name in self._given}
        values |= zip(self._free, free.tolist(), strict=True)
        values |= zip(self.model.outputs, outputs.full().ravel().tolist(), strict=True)
        return SteadyOptimum(solution.status, values, float(profit), solution)
