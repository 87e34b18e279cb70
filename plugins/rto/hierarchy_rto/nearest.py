"""The steady state within the limits that is nearest to wanted values."""

import math
from collections.abc import Mapping
from typing import Any

import hierarchy_core as hc
from hierarchy_core.toolkit import SteadyOptimum, SteadyProblem, Values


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
