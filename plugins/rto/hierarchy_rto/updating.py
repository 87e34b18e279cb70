"""From the mean readings of a steady state to a model that matches them."""

from collections.abc import Iterable, Mapping
from typing import Literal, TypedDict

import hierarchy_core as hc
from hierarchy_core.toolkit import check_names
from hierarchy_rto.balances import Balances, Equations
from hierarchy_rto.estimation import fit_parameters
from hierarchy_rto.modifiers import mismatch
from hierarchy_rto.reconciliation import screen


class Update(TypedDict):
    """What has been learnt of the plant. It is plain data, to be kept in ``memory``.

    Attributes:
        parameters: Their estimates.
        point: The model's steady state under the readings and those estimates.
        bias: What the plant shows beyond that point.
        gross_errors: What faulty instruments show beyond the truth.
    """

    parameters: dict[str, float]
    point: dict[str, float]
    bias: dict[str, float]
    gross_errors: dict[str, float]


class Updater:
    """Reconciles, estimates and finds the bias. See ``RTO`` for the options."""

    def __init__(
        self,
        model: hc.Model,
        balances: Literal["model"] | Equations | None,
        parameters: Iterable[str],
        noise: Mapping[str, float],
        significance: float,
    ) -> None:
        unmeasured = [name for name in model.disturbances if name not in model.measured]
        names = check_names(parameters, [*model.parameters, *unmeasured], "parameters")
        check_names(noise, [*model.inputs, *model.measured], "noise")
        self._first = {name: model.variables[name].nominal for name in names}
        self._noise, self._significance = noise, significance
        self._model = Balances.of_model(model)
        self._balances = self._model if balances else None
        if callable(balances):
            self._balances = Balances.of_function(balances, model.signals)

    def initial(self) -> Update:
        """Return what is believed before any reading."""
        return Update(parameters=self._first, point={}, bias={}, gross_errors={})

    def update(
        self, last: Update, means: Mapping[str, float], estimate: hc.Estimate
    ) -> tuple[Update, list[str]]:
        """Return the new belief, and notes. An output without a reading keeps its bias."""
        parameters, values = last["parameters"], estimate.values
        readings = {name: values[name] for name in self._model.given if name in values}
        readings |= {**means, **parameters}
        reconciled, gross_errors, notes = readings, {}, []
        if self._balances:
            found = screen(self._balances, readings, self._noise, parameters, self._significance)
            gross_errors, notes = found.gross_errors, [str(found.tests["message"])]
            reconciled = readings | {n: x for n, x in found.values.items() if n in self._noise}
        if parameters:
            fitted = fit_parameters(self._model, [reconciled], parameters, self._noise)
            parameters = fitted.table["value"].to_dict()
            notes += fitted.warnings
        # The controllers steer by the readings, so only a gross error is taken out of the bias.
        corrected = {name: x - gross_errors.get(name, 0.0) for name, x in readings.items()}
        point, bias = mismatch(self._model, corrected | parameters)
        bias = {name: x for name, x in last["bias"].items() if name not in readings} | bias
        update = Update(parameters=parameters, point=point, bias=bias, gross_errors=gross_errors)
        return update, notes
