"""The one wrapper around IPOPT: silent, and checked against the optimality conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from hierarchy_core.modelling.signals import Array
from hierarchy_core.numerics.quiet import silence
from hierarchy_core.numerics.status import Status

_FEASIBILITY_TOLERANCE = 1e-6
_OPTIMALITY_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class NLPSolution:
    """Where the solver stopped. A multiplier is positive at an upper bound, negative at a lower.

    Attributes:
        violation: The largest amount by which a constraint is broken.
        optimality: The largest residual of stationarity and complementarity, relative to the
            gradient of the objective.
        message: The solver's own account.
    """

    status: Status
    variables: Array
    objective: float
    constraints: Array
    multipliers: Array
    bound_multipliers: Array
    violation: float
    optimality: float
    iterations: int
    message: str


class NLP:
    """Minimise an objective under constraints; built once, then solved with new numbers.

    Scale the variables, the objective and the constraints to be of order one. ``options`` go to
    IPOPT.
    """

    def __init__(
        self,
        variables: Any,
        objective: Any,
        constraints: Any,
        parameters: Any,
        *,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        problem = {"x": variables, "f": objective, "g": constraints, "p": parameters}
        ipopt = {"print_level": 0, "sb": "yes", "max_iter": 1000, "bound_relax_factor": 1e-10}
        self._solver = ca.nlpsol(
            "nlp",
            "ipopt",
            problem,
            {
                "ipopt": ipopt | dict(options or {}),
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
            },
        )
        weights = type(variables).sym("multipliers", constraints.shape[0])
        self._residuals = ca.Function(
            "residuals",
            [variables, parameters, weights],
            [
                objective,
                constraints,
                ca.gradient(objective, variables),
                ca.jtimes(constraints, variables, weights, True)
                if constraints.shape[0]
                else 0 * variables,
            ],
        )
        self.size: int = variables.shape[0]

    def solve(
        self,
        guess: ArrayLike,
        parameters: ArrayLike = (),
        *,
        bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
        constraint_bounds: tuple[ArrayLike, ArrayLike] = (0.0, 0.0),
        warm: NLPSolution | None = None,
    ) -> NLPSolution:
        """Solve from ``guess``. ``warm`` lends its multipliers, if IPOPT is set to use them."""
        low, high, floor, ceiling = map(np.ravel, (*bounds, *constraint_bounds))
        # CasADi raises on crossed bounds, which a limit changed mid-run can bring about.
        crossing = max(np.max(low - high, initial=0), np.max(floor - ceiling, initial=0))
        if crossing:
            low, floor = np.minimum(low, high), np.minimum(floor, ceiling)
        duals = {"lam_x0": warm.bound_multipliers, "lam_g0": warm.multipliers} if warm else {}
        with silence():
            found = self._solver(
                x0=guess, p=parameters, lbx=low, ubx=high, lbg=floor, ubg=ceiling, **duals
            )
        stats = self._solver.stats()
        variables = np.clip(found["x"].full().ravel(), low, high)
        multipliers, bound_multipliers = (found[key].full().ravel() for key in ("lam_g", "lam_x"))
        objective, constraints, gradient, pull = (
            part.full().ravel() for part in self._residuals(variables, parameters, multipliers)
        )
        with np.errstate(invalid="ignore"):
            violation = np.maximum(floor - constraints, constraints - ceiling).max(initial=crossing)
            residuals = [
                gradient + pull + bound_multipliers,
                _complementarity(constraints, multipliers, floor, ceiling),
                _complementarity(variables, bound_multipliers, low, high),
            ]
            optimality = np.abs(np.concatenate(residuals)).max() / max(1, np.abs(gradient).max())
        message = (
            "Infeasible_Bounds" if crossing > _FEASIBILITY_TOLERANCE else stats["return_status"]
        )
        if not np.isfinite(objective[0] + violation) or message == "Diverging_Iterates":
            status = Status.FAILED
        elif violation > _FEASIBILITY_TOLERANCE:
            status = Status.INFEASIBLE if "Infeasible" in message else Status.FAILED
        else:
            status = Status.SOLVED if optimality <= _OPTIMALITY_TOLERANCE else Status.SUBOPTIMAL
        return NLPSolution(
            status,
            variables,
            float(objective[0]),
            constraints,
            multipliers,
            bound_multipliers,
            float(violation),
            float(optimality),
            stats.get("iter_count", 0),
            message.replace("_", " ").lower(),
        )


def _complementarity(values: Array, multipliers: Array, low: Array, high: Array) -> Array:
    room = np.where(multipliers > 0, high - values, values - low)
    return multipliers * np.clip(room, 0, 1)
