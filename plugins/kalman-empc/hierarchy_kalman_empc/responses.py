"""How the states and outputs of a sampled linear model respond over a horizon: eq. 9."""

from collections.abc import Sequence

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, Belief, scales


class Responses:
    """Predicts some of a model's states and outputs, as a free response plus steps of the inputs.

    Attributes:
        names: The signals, in the order of every result's first axis.
    """

    def __init__(self, model: hc.LinearModel, names: Sequence[str], moved: Sequence[str]) -> None:
        self._model, self.names = model, list(names)
        order = {name: row for row, name in enumerate([*model.states, *model.outputs])}
        self._rows = [order[name] for name in names]
        self._c = np.vstack([np.eye(len(model.a)), model.c])[self._rows]
        columns = [list(model.inputs).index(name) for name in moved]
        self._b = model.b[:, columns] * scales(model.inputs)[columns]

    def steps(self, count: int) -> Array:
        """Return the (signal, sample, input) response to a step of each input by its own size."""
        state, responses = 0 * self._b, []
        with np.errstate(all="ignore"):
            for _ in range(count):
                state = self._model.a @ state + self._b
                responses.append(self._c @ state)
        return np.stack(responses, axis=1)

    def forced(self, horizon: int) -> Array:
        """Return H: the (signal, sample) response to each (sample, input) departure."""
        pulses = np.diff(self.steps(horizon), axis=1, prepend=0)
        ages = np.subtract.outer(range(horizon), range(horizon))
        return (pulses[:, ages] * (ages >= 0)[..., None]).reshape(len(self.names), horizon, -1)

    def free(self, belief: Belief, causes: Array) -> Array:
        """Return the path from now on, under inputs and disturbances with a column per sample."""
        model, count = self._model, len(self._model.a)
        forcing = model.b[:, : len(model.inputs)] @ belief["input_bias"] + model.state_offset
        states = [belief["variables"][:count]]
        for held in causes.T:
            states.append(model.a @ states[-1] + model.b @ held + forcing)
        offset = np.pad(model.output_offset + belief["bias"], (count, 0))[self._rows]
        return self._c @ np.transpose(states) + offset[:, None]


def settling(steps: Array) -> int:
    """Return the samples after which every step response stays within 5 % of its last value."""
    with np.errstate(invalid="ignore"):
        band = 0.05 * np.abs(steps).max(axis=(1, 2), keepdims=True, initial=0)
        outside = ~(np.abs(steps - steps[:, -1:]) <= band)
    return int(np.flatnonzero(outside.any(axis=(0, 2))).max(initial=-1)) + 2
