"""The plant and the controller that surround a layer, unless its author brings others."""

from collections.abc import Mapping

import numpy as np

from hierarchy_core.contracts.law import Law, LawController, Layout
from hierarchy_core.contracts.layers import Context
from hierarchy_core.contracts.messages import Estimate
from hierarchy_core.modelling.economics import Economics
from hierarchy_core.modelling.model import Model
from hierarchy_core.modelling.signals import Array, gather, scales
from hierarchy_core.numerics.qp import ParametricQP
from hierarchy_core.running.simulation import SimulatedPlant

_RESPONSE_SAMPLES = 20


def two_lags() -> SimulatedPlant:
    """Return a plant at rest at 0, which earns most at u = y = 1."""
    model = Model.from_transfer_functions({("y", "u"): ([1], [10, 7, 1])}, bounds={"u": (-2, 2)})
    return SimulatedPlant(model, economics=Economics(lambda v: 2 * v.y - v.u**2))


def nudged(model: Model, share: float) -> dict[str, float]:
    """Return each input a share of its size away from nominal, on the side with more room."""
    values = {}
    for name, each in model.inputs.items():
        side = 1 if each.high - each.nominal >= each.nominal - each.low else -1
        step = side * share * min(each.scale, each.high - each.low)
        values[name] = min(max(each.nominal + step, each.low), each.high)
    return values


def response(model: Model, inputs: Mapping[str, float], dt: float) -> Mapping[str, float]:
    """Return every signal, some samples after the inputs step to these values."""
    plant = SimulatedPlant(model)
    plant.start(dt)
    return [plant.step(inputs) for _ in range(_RESPONSE_SAMPLES)][-1].truth


class Gentle(LawController):
    """Integral control of any model, which closes a tenth of each filtered error per sample."""

    name = "gentle"

    def build(self, context: Context) -> Law:
        """Return least squares on the outputs' errors, and lightly on the inputs'."""
        model = context.model
        self.outputs = {
            name: each for name, each in model.outputs.items() if name in model.measured
        }
        names = (*self.outputs, *model.inputs)
        layout = Layout(
            states=len(self.outputs), readings=names, references=dict.fromkeys(names, range(1))
        )
        count, size = len(self.outputs), scales(model.inputs)
        readings = np.vstack([layout.reading(name) for name in names])
        filtered, applied = (layout.state() + readings[:count]) / 2, readings[count:]
        errors = np.vstack([layout.reference(name) for name in names])
        errors -= np.vstack([filtered, applied])
        errors /= scales(self.outputs | model.inputs)[:, None]
        gains = self._gains(model, context.dt) * size / scales(self.outputs)[:, None]
        light = 0.1 * (np.abs(gains).max(initial=0) or 1)
        # The variables are the changes of the inputs, each as a share of its size.
        problem = ParametricQP(
            np.vstack([gains, light * np.eye(len(size))]),
            0.1 * np.vstack([errors[:count], light * errors[count:]]),
            rows=np.eye(len(size)),
            shift=applied / size[:, None],
            lower=[each.low / each.scale for each in model.inputs.values()],
            upper=[each.high / each.scale for each in model.inputs.values()],
        )
        return Law(
            inputs=tuple(model.inputs),
            layout=layout,
            problem=problem,
            move=np.diag(size),
            feedthrough=applied,
            update=filtered,
        )

    def initial_state(self, estimate: Estimate) -> Array:
        """Start the filters at the first readings."""
        return gather(estimate.values, self.outputs)

    def _gains(self, model: Model, dt: float) -> Array:
        rest = gather(response(model, {}, dt), self.outputs)
        columns = [
            (gather(response(model, {name: value}, dt), self.outputs) - rest)
            / (value - model.inputs[name].nominal or 1)
            for name, value in nudged(model, 1e-3).items()
        ]
        return np.column_stack(columns)
