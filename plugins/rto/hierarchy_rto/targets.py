"""The nearest steady state within the limits, and the LP/QP target layer that is built on it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, Observer, SteadyOptimum, SteadyProblem, Values

# In the LP, distance only chooses among targets that earn the same.
_TIE_BREAK = 1e-3


class Nearest:
    """Finds the steady state within the limits that is nearest to wanted values.

    Args:
        model: Linear or not.
        economics: The stack's own, whose limits and prices are read at each solve.
        weights: On the squared distance of each signal.
    """

    def __init__(
        self, model: hc.Model, economics: hc.Economics, weights: Mapping[str, float]
    ) -> None:
        self._shared, self._weights = economics, weights
        self._pushed = list(dict.fromkeys([*model.inputs, *model.outputs, *economics.limits]))

        def closeness(v: Values) -> Any:
            distance = sum(w * (v[name] - v[f"{name} wanted"]) ** 2 for name, w in weights.items())
            pushes = (v[f"{n} push"] * (v[n] - v[f"{n} wanted"]) for n in self._pushed)
            return sum(pushes) - distance

        self._own = hc.Economics(
            closeness,
            limits=economics.limits,
            prices=self._prices({}, {}),
            derived=economics.derived,
        )
        self._problem = SteadyProblem(model, self._own)

    def solve(
        self,
        wanted: Mapping[str, float],
        values: Mapping[str, float],
        *,
        pushes: Mapping[str, float] | None = None,
        **options: Any,
    ) -> SteadyOptimum:
        """Return that steady state. ``pushes`` rewards each unit of some quantities.

        The other arguments are those of ``SteadyProblem.solve``.
        """
        self._own.limits = self._shared.limits
        ranges = self._problem.ranges(options["time"], options["now"])
        # A limit that has been lifted would let its quantity run away.
        pushes = {n: x for n, x in (pushes or {}).items() if math.isfinite(ranges[n][x > 0])}
        self._own.prices = self._prices(wanted, pushes)
        return self._problem.solve(values, **options)

    def reach(
        self, inputs: Mapping[str, float], values: Mapping[str, float], options: Mapping[str, Any]
    ) -> dict[str, float]:
        """Return every quantity at the steady state nearest to some inputs.

        If the model sees no way to keep the limits, only those of the inputs count. A probe must
        go on even then, since the model's slopes may be what is wrong.
        """
        found = self.solve(inputs, values, **options)
        if found.status is hc.Status.INFEASIBLE:
            others = set(self._problem.quantities).difference(self._problem.model.inputs)
            found = self.solve(
                inputs, values, limits=dict.fromkeys(others, (None, None)), **options
            )
        if not found.status.usable:
            raise hc.SolveError(found.message)
        return found.values | found.derived

    def _prices(self, wanted: Mapping[str, float], pushes: Mapping[str, float]) -> dict[str, Any]:
        prices = dict(self._shared.prices)
        prices |= {f"{n} wanted": wanted.get(n, 0.0) for n in (*self._weights, *self._pushed)}
        return prices | {f"{name} push": pushes.get(name, 0.0) for name in self._pushed}


class TargetLayer:
    """Moves the RTO's set-points, at every sample, to ones that the plant can reach now.

    Like a linear controller, it takes the model at its nominal point and corrects it by the
    readings. So it learns of a disturbance long before the next steady state.
    """

    def __init__(self, context: hc.Context, form: str, weights: Mapping[str, float]) -> None:
        self._linear, self._form = context.model.linearize(), form
        self._observer = Observer(self._linear.discretize(context.dt))
        self._held = [name for name in context.model.inputs if name not in context.moved]
        self._sizes = {name: signal.scale for name, signal in self._linear.signals.items()}
        signals = self._linear.inputs | context.model.outputs
        # A faint weight on every input leaves one answer.
        usual = dict.fromkeys(self._linear.inputs, 1e-4)
        usual |= {name: 1.0 for name in context.tracked if name in signals}
        usual = {name: weight / self._sizes[name] ** 2 for name, weight in usual.items()}
        self._nearest = Nearest(self._linear, context.economics, usual | dict(weights))

    def observe(self, last: Sequence[Array] | None, estimate: hc.Estimate) -> list[Array]:
        """Return the observer's corrected state and next memory, from the last (None at first)."""
        memory = self._observer.initial(estimate.values) if last is None else last[1]
        return list(self._observer.advance(memory, estimate.values, {}, estimate.missing))

    def solve(
        self,
        observed: Sequence[Array],
        estimate: hc.Estimate,
        wanted: Mapping[str, float],
        prices: Mapping[str, float],
        gross_errors: Mapping[str, float],
    ) -> SteadyOptimum:
        """Return the targets. ``prices`` are the shadow prices at the wanted optimum.

        There the gradient of the profit is the sum of each price times the gradient of its
        constraint. That is the objective of the LP.
        """
        model, now = self._linear, estimate.time
        biased = [*model.inputs, *model.outputs]
        bias = dict(zip(biased, observed[0][-len(biased) :].tolist(), strict=True))
        bias |= {name: bias[name] - x for name, x in gross_errors.items() if name in model.outputs}
        sizes = [abs(x) * self._sizes.get(n, abs(wanted[n]) or 1) for n, x in prices.items()]
        factor = 1 / (_TIE_BREAK * np.max(sizes)) if self._form == "lp" and any(sizes) else 0
        return self._nearest.solve(
            wanted,
            {name: estimate.values[name] for name in (*model.inputs, *model.disturbances)},
            pushes={name: float(factor * price) for name, price in prices.items()},
            time=now,
            now=now,
            bias=bias,
            hold={name: estimate.values[name] for name in self._held},
        )
