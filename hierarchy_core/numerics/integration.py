"""Advances a model by one sample: exactly if it is linear, else by a stiff integrator."""

from functools import cached_property

import casadi as ca
import numpy as np

from hierarchy_core.modelling.errors import SolveError
from hierarchy_core.modelling.linear import LinearModel
from hierarchy_core.modelling.model import GROUPS, Model
from hierarchy_core.modelling.sampling import samples_in
from hierarchy_core.modelling.signals import Array, gather, scales
from hierarchy_core.modelling.tracing import column
from hierarchy_core.numerics.quiet import silence


class Integrator:
    """One sample of a model, with its inputs, disturbances and parameters held.

    Attributes:
        model: The model whose states are advanced. For a linear model this is the sampled one,
            which has further states for its dead times.
    """

    def __init__(self, model: Model, dt: float, *, tolerance: float = 1e-10) -> None:
        self.model = model.discretize(dt) if isinstance(model, LinearModel) else model
        self._dt, self._tolerance = dt, tolerance
        self._repeats = samples_in(dt, self.model.dt, "dt") if self.model.dt else 1
        self._edges = np.cumsum([len(getattr(self.model, group)) for group in GROUPS])

    def advance(self, variables: Array) -> tuple[Array, Array]:
        """Return ``model.variables`` one sample later, and the outputs at that moment."""
        model, after = self.model, variables.copy()
        count, solved, _, driven, _ = self._edges
        if isinstance(model, LinearModel):
            state = model.a.dot(variables[:count]) + model.b.dot(variables[count:driven])
            after[:count] = state + model.state_offset
            outputs = model.c.dot(after[:count]) + model.output_offset
        elif not count:
            point = model.point(dict(zip(model.variables, variables.tolist(), strict=True)))
            after, outputs = gather(point, model.variables), gather(point, model.outputs)
        else:
            after[:count], after[count:solved], outputs = self._integrate(variables)
        if not np.abs(np.concatenate([after, outputs])).max(initial=0) < 1e100:
            raise SolveError("The model's states or outputs are no longer finite.")
        return after, outputs

    @cached_property
    def function(self) -> ca.Function:
        """The same step as a differentiable CasADi function.

        It takes the arguments of ``Model.function`` and gives (states, algebraics, outputs).
        """
        model = self.model
        arguments = [ca.MX.sym(group, len(getattr(model, group))) for group in GROUPS]
        states, algebraics, *held = arguments
        if model.dt is not None:
            for _ in range(self._repeats):
                states = model.function(states, algebraics, *held)[0]
        else:
            states, algebraics = self._flow(states, algebraics, ca.vertcat(*held))
        results = [states, algebraics, model.function(states, algebraics, *held)[2]]
        return ca.Function("step", arguments, results)

    def _flow(self, states: ca.MX, algebraics: ca.MX, held: ca.MX) -> tuple[ca.MX, ca.MX]:
        model = self.model
        (x, z, *rest), _ = model.symbols()
        state_scale, algebraic_scale = ca.DM(scales(model.states)), ca.DM(scales(model.algebraics))
        rates, residuals, _ = model.function(x * state_scale, z * algebraic_scale, *rest)
        if not model.states:
            equations = ca.Function("equations", [z, column(rest)], [residuals])
            newton = ca.rootfinder("algebraics", "newton", equations)
            return states, newton(algebraics / algebraic_scale, held) * algebraic_scale
        flow = ca.integrator(
            "flow",
            "idas" if model.algebraics else "cvodes",
            {"x": x, "z": z, "p": column(rest), "ode": rates / state_scale, "alg": residuals},
            0.0,
            self._dt,
            {
                "abstol": self._tolerance,
                "reltol": self._tolerance,
                "max_num_steps": 100_000,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            },
        )
        end = flow(x0=states / state_scale, z0=algebraics / algebraic_scale, p=held)
        return end["xf"] * state_scale, end["zf"] * algebraic_scale

    def _integrate(self, variables: Array, *, retry: bool = True) -> tuple[Array, ...]:
        try:
            with silence():
                results = self.function(*np.split(variables, self._edges[:-1]))
        except RuntimeError as error:
            model = self.model
            if not (retry and model.algebraics):
                reason = str(error).splitlines()[-1].rpartition(": ")[2]
                raise SolveError(f"The model could not be integrated: {reason}") from None
            # After a large move IDAS may not find the algebraic variables by itself.
            point = model.point(dict(zip(model.variables, variables.tolist(), strict=True)))
            return self._integrate(gather(point, model.variables), retry=False)
        return tuple(result.full().ravel() for result in results)
