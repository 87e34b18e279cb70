"""Turns a model that was written for do-mpc into a Hierarchy model."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

import hierarchy_core as hc
from hierarchy_core.toolkit import Values, check_mapping, check_names


def from_do_mpc(
    model: Any,
    *,
    signals: Mapping[str, hc.Signal | float] | None = None,
    dt: float | None = None,
    time_unit: str = "",
) -> hc.Model:
    """Return a ``do_mpc.model.Model`` as a model for any layer.

    Its time-varying parameters become measured disturbances. Its measurements become outputs,
    and so do its auxiliary expressions, unmeasured. The entries of a vector ``x`` are named
    ``x_0``, ``x_1`` and so on. Its noise terms are zero.

    Args:
        model: The model, after its ``setup()``.
        signals: Nominal values, or whole declarations, by name. do-mpc's model holds neither, so
            every parameter needs one. The default for the rest is zero.
        dt: The sample time of a discrete model.
        time_unit: The unit of all times and rates, for labels.
    """
    if not hasattr(model, "model_type") or not model.flags["setup"]:
        raise hc.SetupError("Give a do_mpc.model.Model on which setup() has been called.")
    if model.integer:
        raise hc.SetupError(f"The inputs {model.integer} are integer; declare them as continuous.")
    if (model.model_type == "discrete") == (dt is None):
        need = "needs its sample time as dt=" if dt is None else "takes no dt"
        raise hc.SetupError(f"A {model.model_type} model {need}.")
    groups = [_names(each) for each in (model.x, model.u, model.z, model.tvp, model.p)]
    states, inputs, algebraics, varying, parameters = groups
    # do-mpc has no public way to its equations, and its own simulator uses these.
    symbols = [model._rhs_fun.mx_in(index) for index in range(len(groups))]
    results = [model._rhs_fun(*symbols, 0), model._alg_fun(*symbols, 0)]
    results += [model._aux_expression_fun(*symbols)[1:, 0], model._meas_fun(*symbols, 0)]
    function = ca.Function("imported", symbols, [ca.vertcat(*map(ca.vec, results))])
    expressions, readings = _names(model.aux), _names(model._y)
    labels = [*states, *algebraics, *expressions, *readings]
    variables = [name for group in groups for name in group]

    given = check_mapping(signals, "signals")
    check_names(given, [*variables, *labels], "signals")
    if missing := [name for name in parameters if name not in given]:
        raise hc.SetupError(f"do-mpc's model holds no value for {missing}. Give them in signals=.")

    def equations(v: Values) -> dict[str, Any]:
        values = function(
            *(ca.vertcat(ca.MX(0, 1), *(v[name] for name in each)) for each in groups)
        )
        found: dict[str, Any] = {}
        for name, value in zip(labels, ca.vertsplit(values), strict=True):
            if name not in inputs:
                found.setdefault(name, value)  # A reading named after a state is that state.
        return found

    def declared(names: list[str], measured: bool | None = None) -> dict[str, hc.Signal]:
        entries = {name: given.get(name, 0.0) for name in names}
        return {
            name: entry if isinstance(entry, hc.Signal) else hc.Signal(entry, measured=measured)
            for name, entry in entries.items()
        }

    return hc.Model(
        equations,
        states=declared(states),
        algebraics=declared(algebraics),
        inputs=declared(inputs),
        disturbances=declared(varying, measured=True),
        parameters=declared(parameters),
        outputs=declared(expressions, measured=False)
        | declared([name for name in readings if name not in inputs]),
        dt=dt,
        time_unit=time_unit,
    )


def _names(structure: Any) -> list[str]:
    """Return a name for each entry of one of do-mpc's groups of variables."""
    sizes = {name: structure[name].numel() for name in structure.keys() if name != "default"}  # noqa: SIM118
    return [
        name if size == 1 else f"{name}_{index}"
        for name, size in sizes.items()
        for index in range(size)
    ]
