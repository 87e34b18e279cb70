"""The most profitable steady state of a model."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from hierarchy_core.modelling.checks import Bounds, check_bounds, check_names, check_number
from hierarchy_core.modelling.economics import Economics
from hierarchy_core.modelling.errors import SolveError
from hierarchy_core.modelling.model import Model
from hierarchy_core.modelling.schedule import foresee
from hierarchy_core.modelling.signals import Array, gather, scales
from hierarchy_core.modelling.tracing import column
from hierarchy_core.numerics.collocation import equation_sizes
from hierarchy_core.numerics.nlp import NLP, NLPSolution
from hierarchy_core.numerics.optimum import Derivatives, Expansion, SteadyOptimum, on_range
from hierarchy_core.numerics.status import Status

# An interior-point method leaves a weakly active constraint with a gap and a multiplier near
# the square root of its tolerance. Both are compared with _WEAK, once scaled.
_OPTIONS = {"tol": 1e-10, "acceptable_tol": 1e-8, "acceptable_iter": 3}
_WEAK = 3e-5
_RUNAWAY = 1e8


class SteadyProblem:
    """Maximise profit over the steady states of a model, within its bounds and limits.

    ``options`` go to IPOPT.

    Attributes:
        quantities: What can be held or limited: every signal and derived quantity.
        sizes: The typical size of each of those.
    """

    def __init__(
        self, model: Model, economics: Economics, *, options: Mapping[str, Any] | None = None
    ) -> None:
        self.model, self.economics = model, economics.bind(model)
        self._free = model.states | model.algebraics | model.inputs
        self._given = model.disturbances | model.parameters
        self._scale = scales(self._free)
        (states, algebraics, inputs, *given), symbols = model.symbols()
        free = column([states, algebraics, inputs])
        input_bias = ca.SX.sym("input_bias", len(model.inputs))
        bias = ca.SX.sym("bias", len(model.outputs))
        slopes = ca.SX.sym("slopes", len(model.outputs), len(model.inputs))
        prices = ca.SX.sym("prices", len(economics.prices))
        known = column([*given, input_bias, bias, ca.vec(slopes), prices])

        rates, residuals, outputs = model.function(states, algebraics, inputs + input_bias, *given)
        balances = column([rates - (states if model.dt else 0), residuals]) / equation_sizes(model)
        shown = outputs + bias + ca.mtimes(slopes, inputs)
        symbols |= {name: shown[row] for row, name in enumerate(model.outputs)}
        signals = column(symbols[name] for name in self.economics.signals)
        profit, _ = self.economics.function(signals, prices)
        derived, _, _ = self.economics.details(signals, prices)
        symbols |= {name: derived[row] for row, name in enumerate(economics.derived)}
        switches = self.economics.switches(signals, prices)
        self._switches = ca.Function("switches", [free, known], [switches])

        # Each quantity has one constraint: a bound on a variable, or else a row. An output is
        # always a row, because its limits apply with its bias.
        plain = [name for name in self._free if name not in model.outputs]
        self._columns = [index for index, name in enumerate(self._free) if name in plain]
        self.quantities = tuple(dict.fromkeys([*plain, *symbols]))
        sizes = dict.fromkeys(economics.derived, 1.0)
        sizes |= {name: signal.scale for name, signal in model.signals.items()}
        sizes |= zip(self.economics.limited, self.economics.scales, strict=True)
        sizes |= {name: self._free[name].scale for name in plain}
        self.sizes = gather(sizes, self.quantities)
        quantities = column(symbols[name] for name in self.quantities)
        self._count = balances.shape[0]
        self._function = ca.Function("steady", [free, known], [profit, balances, quantities])
        terms = column([profit, ca.gradient(profit, free) * self._scale])
        self._terms = ca.Function("terms", [free, known], [terms])

        weights = ca.SX.sym("weights", 1 + switches.shape[0])
        objective = ca.dot(weights, column([-profit, switches**2]))
        constraints = column([balances, *ca.vertsplit(quantities / self.sizes)[len(plain) :]])
        objective, constraints = ca.substitute(
            [objective, constraints], [free], [free * self._scale]
        )
        self._nlp = NLP(
            free,
            objective,
            constraints,
            column([known, weights]),
            options=_OPTIONS | dict(options or {}),
        )

    def equations(self, variables: ca.SX, prices: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return the profit, the scaled balances and the quantities, from ``model.variables``."""
        free, given = ca.vertsplit(variables, [0, len(self._free), variables.shape[0]])
        unbiased = ca.SX(self._function.size1_in(1) - len(self._given) - prices.shape[0], 1)
        return self._function(free, column([given, unbiased, prices]))

    def ranges(self, time: float = 0.0, now: float | None = None) -> dict[str, tuple[float, float]]:
        """Return (low, high) for every quantity, from its bounds and its limits together."""
        ranges = dict.fromkeys(self.quantities, (-math.inf, math.inf))
        for name, signal in (self._free | self.model.outputs).items():
            ranges[name] = (signal.low, signal.high)
        for name, ends in self.economics.economics.limits.items():
            low, high = (float(foresee(end, np.array([time]), now)[0]) for end in ends)
            ranges[name] = (max(low, ranges[name][0]), min(high, ranges[name][1]))
        return ranges

    def solve(
        self,
        values: Mapping[str, float] | None = None,
        *,
        time: float = 0.0,
        now: float | None = None,
        bias: Mapping[str, float] | None = None,
        slopes: Mapping[tuple[str, str], float] | None = None,
        hold: Mapping[str, float] | None = None,
        limits: Mapping[str, Bounds] | None = None,
        starts: int = 0,
    ) -> SteadyOptimum:
        """Return the best optimum found.

        Far from an ``in_band`` the profit has no gradient, so searches also start at the bands.

        Args:
            values: The disturbances and parameters, and a guess for the rest. Others are nominal.
            time: When prices and limits are read.
            now: The present, if they may be read only as far as they can be foreseen.
            bias: What to add to each output, and to the effect of each input.
            slopes: For (output, input), the multiple of the input to add to the output.
            hold: Quantities to keep at given values, whatever their limits.
            limits: (low, high) in place of the ``ranges`` of some quantities.
            starts: How many further searches start from seeded random inputs.
        """
        model, bias, slopes = self.model, bias or {}, slopes or {}
        point = {name: signal.nominal for name, signal in model.variables.items()}
        point |= values or {}
        known = np.concatenate(
            [
                gather(point, self._given),
                [bias.get(name, 0.0) for name in (*model.inputs, *model.outputs)],
                [slopes.get((y, u), 0.0) for u in model.inputs for y in model.outputs],
                self.economics.prices(np.array([time]), now=now)[:, 0],
            ]
        )
        ranges, limits, hold = self.ranges(time, now), limits or {}, hold or {}
        for name in check_names(limits, ranges, "limits"):
            ranges[name] = check_bounds(limits[name], f"The limits of {name!r}")
        for name in check_names(hold, ranges, "hold"):
            ranges[name] = (check_number(hold[name], f"hold[{name!r}]"), float(hold[name]))
        ends = np.array(list(ranges.values())).T
        guess = gather(point, self._free) / self._scale
        for name, (low, high) in ranges.items():
            if low > high:
                # Solved at one end only to have a point to report.
                optimum = self._search(guess, known, np.minimum(ends, ends[1]))
                why = f"{name} >= {low:g} and {name} <= {high:g} cannot both hold"
                return dataclasses.replace(optimum, status=Status.INFEASIBLE, message=why)

        found = [
            self._search(each, known, ends) for each in (guess, *self._scattered(point, starts))
        ]
        found += self._from_bands(guess, known, ends)
        usable = [optimum for optimum in found if optimum.status.usable]
        if usable:
            return max(usable, key=lambda optimum: optimum.profit)
        return self._explain(min(found, key=lambda each: each.solution.violation), guess, ends)

    def expand(self, optimum: SteadyOptimum) -> Expansion:
        """Return the derivatives at an optimum, from which its sensitivities follow exactly."""
        prices = [optimum.active[n].price if n in optimum.active else 0 for n in self.quantities]
        gains, gradient, hessian = self._derivatives.at(optimum, prices)
        causes = (*self.model.inputs, *self._given)
        return Expansion(causes, dict(zip(self.quantities, gains, strict=True)), gradient, hessian)

    @cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self._function, len(self._given), self._scale)

    @cached_property
    def _nearest(self) -> NLP:
        """The steady state nearest to the ranges: further variables are points inside them."""
        free, known = self._function.sx_in()
        _, balances, quantities = self._function(free * self._scale, known)
        inside = ca.SX.sym("inside", len(self.sizes))
        distance = ca.sumsqr(quantities / self.sizes - inside)
        # The root keeps the multipliers of order one, however slight the conflict.
        objective = ca.sqrt(distance + 1e-10)
        return NLP(column([free, inside]), objective, balances, known, options=_OPTIONS)

    def _bounds(self, ends: Array) -> Array:
        bounds = np.tile([[-np.inf], [np.inf]], len(self._free))
        bounds[:, self._columns] = (ends / self.sizes)[:, : len(self._columns)]
        return bounds

    def _from_bands(self, guess: Array, known: Array, ends: Array) -> Iterator[SteadyOptimum]:
        """Search from the centre of all bands. Unless that ends in them, then from each edge."""
        count = self._switches.size1_out(0)
        for chosen in [np.ones(count), *np.eye(count)] if count else []:
            start = self._search(guess, known, ends, toward=chosen).solution.variables
            yield (optimum := self._search(start, known, ends))
            switches = self._switches(optimum.solution.variables * self._scale, known).full()
            if chosen.all() and (count == 1 or (self.economics.banded and switches.min() >= 0)):
                return

    def _search(
        self, guess: Array, known: Array, ends: Array, *, toward: Array | None = None
    ) -> SteadyOptimum:
        """Maximise the profit, or else come as near as possible to the switches in ``toward``."""
        # The guess may be an optimum of zero profit, so a point beside it is sized too.
        points = np.column_stack([guess, guess + 0.01]) * self._scale[:, None]
        terms = np.abs(self._terms(points, known).full())
        size = terms[np.isfinite(terms)].max(initial=0)
        size = size if size > 1e-12 else 1.0
        weights = np.eye(1 + self._switches.size1_out(0))[0] / size
        if toward is not None:
            distances = np.nan_to_num(self._switches(points[:, 0], known).full().ravel())
            weights = np.r_[0, toward / (1 + np.linalg.norm(toward * distances))]
        rows = (ends / self.sizes)[:, len(self._columns) :]
        solution = self._nlp.solve(
            guess,
            np.concatenate([known, weights]),
            bounds=tuple(self._bounds(ends)),
            constraint_bounds=tuple(np.hstack([np.zeros((2, self._count)), rows])),
        )
        if solution.status is Status.SUBOPTIMAL and np.abs(solution.variables).max() > _RUNAWAY:
            solution = dataclasses.replace(solution, status=Status.FAILED)
        multipliers = np.concatenate(
            [solution.bound_multipliers[self._columns], solution.multipliers[self._count :]]
        )
        return self._optimum(solution, known, ends, multipliers, size)

    def _optimum(
        self, solution: NLPSolution, known: Array, ends: Array, multipliers: Array, size: float
    ) -> SteadyOptimum:
        profit, _, found = self._function(solution.variables * self._scale, known)
        found = found.full().ravel()
        with np.errstate(invalid="ignore"):
            gaps = np.array([found - ends[0], ends[1] - found]) / self.sizes
        active = {}
        for index in np.flatnonzero(gaps.min(axis=0) <= np.maximum(_WEAK, np.abs(multipliers))):
            weak = bool(abs(multipliers[index]) <= _WEAK)
            price = float(multipliers[index] * size / self.sizes[index])
            at_low = gaps[0, index] < gaps[1, index] if weak else multipliers[index] < 0
            low, high = ends[:, index].tolist()
            active[self.quantities[index]] = on_range(low, high, at_low, price, weak)
        values = dict(zip(self.quantities, found.tolist(), strict=True))
        derived = {name: values.pop(name) for name in self.economics.economics.derived}
        message = "; ".join(
            f"{each.describe(name)} is weakly active: its shadow price is zero"
            for name, each in active.items()
            if each.weak
        )
        return SteadyOptimum(
            solution.status, values, float(profit), solution, derived, active, message, known
        )

    def _explain(self, failure: SteadyOptimum, guess: Array, ends: Array) -> SteadyOptimum:
        """Name the constraints in conflict. If none are, search again from a feasible point."""
        known, count, bounds = failure.known, len(self._free), self._bounds(ends)
        start = np.nan_to_num(self._function(guess * self._scale, known)[2].full().ravel())
        for _ in range(2):
            nearest = self._nearest.solve(
                np.concatenate([guess, start / self.sizes]),
                known,
                bounds=tuple(np.hstack([bounds, ends / self.sizes])),
            )
            if nearest.status.usable:
                break
            # The bounds of states guard the equations, so they give way last.
            bounds[:, : self._count] = [[-np.inf], [np.inf]]
        else:
            why = "no steady state was found within the bounds of the inputs"
            return dataclasses.replace(failure, active={}, message=why)
        if nearest.objective < 1.005e-5:
            optimum = self._search(nearest.variables[:count], known, ends)
            if optimum.status.usable:
                return optimum
            sizes = dict(zip(self._free, np.abs(optimum.solution.variables), strict=True))
            runaway = ", ".join(name for name in self.model.inputs if sizes[name] > _RUNAWAY)
            why = f"the limits can be met, but the solver stopped: {optimum.solution.message}"
            why = f"the profit has no maximum: give bounds to {runaway}" if runaway else why
            return dataclasses.replace(optimum, status=Status.FAILED, active={}, message=why)
        multipliers = nearest.bound_multipliers[count:].copy()
        multipliers[: len(self._columns)] += nearest.bound_multipliers[self._columns]
        nearest = dataclasses.replace(
            nearest, status=Status.INFEASIBLE, variables=nearest.variables[:count]
        )
        optimum = self._optimum(nearest, known, ends, multipliers, math.nan)
        conflict = {
            name: each
            for name, each in optimum.active.items()
            if abs(multipliers[self.quantities.index(name)]) > _WEAK
        }
        reached = optimum.values | optimum.derived
        wanted = " and ".join(each.describe(name) for name, each in conflict.items())
        closest = ", ".join(f"{name} = {reached[name]:g}" for name in conflict)
        why = f"no steady state has {wanted}; the nearest has {closest}"
        return dataclasses.replace(optimum, active=conflict, message=why)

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
