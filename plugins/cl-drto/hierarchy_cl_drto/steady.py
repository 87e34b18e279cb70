"""The best steady state, from the way to which a search starts."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

import hierarchy_core as hc
from hierarchy_cl_drto.switches import find_switches
from hierarchy_core.toolkit import BoundEconomics, SteadyOptimum, SteadyProblem, Values


class SteadySearch:
    """Steady optima that look beyond each tanh switch in the profit, whatever it acts on."""

    def __init__(self, model: hc.Model, economics: hc.Economics) -> None:
        self._given, self._economics = economics, economics.replace()
        self._switches = _as_derived(economics.bind(model))
        self._economics.derived = economics.derived | self._switches
        # It only supplies starts, so a hard case is not worth many iterations.
        self._problem = SteadyProblem(model, self._economics, options={"max_iter": 100})

    def best(self, values: Mapping[str, float], **options: Any) -> SteadyOptimum:
        """Return the best optimum found. The arguments are those of ``SteadyProblem.solve``."""
        self._economics.prices, self._economics.limits = self._given.prices, self._given.limits
        solve, names = self._problem.solve, self._problem.model.variables
        # A profit that is flat for reasons of its own needs scattered starts to find its peak.
        found = [solve(values, starts=0 if self._switches else 3, **options)]
        inside = all(found[0].derived[name] >= 0 for name in self._switches)
        if not self._switches or (inside and self._problem.economics.banded):
            return found[0]
        # Each switch alone finds one band among several, and all together a product of bands.
        ways: list[dict[str, Any]] = [{"hold": {name: 0.0}} for name in self._switches]
        for way in (*ways, {"limits": dict.fromkeys(self._switches, (0, None))}):
            if (edge := solve(values, **way, **options)).status.usable:
                found.append(solve({name: edge.values[name] for name in names}, **options))
        return max(found, key=lambda each: each.profit if each.status.usable else -np.inf)


def _as_derived(economics: BoundEconomics) -> dict[str, Callable[[Values], Any]]:
    """Return the argument of each switch as a derived quantity."""
    switches, groups = find_switches(economics), (economics.signals, economics.economics.prices)

    def argument(index: int, v: Values) -> Any:
        return switches(*(ca.vertcat(*(v[name] for name in each)) for each in groups))[index]

    return {
        f"switch {index} of the profit": functools.partial(argument, index)
        for index in range(switches.size1_out(0))
    }
