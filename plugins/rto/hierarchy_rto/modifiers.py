"""What the plant shows beyond the model: a bias, and its slopes along the inputs."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, gather
from hierarchy_rto.balances import Balances
from hierarchy_rto.estimation import USUAL_NOISE
from hierarchy_rto.tables import as_table, rows_of


def estimate_modifiers(model: hc.Model, data: pd.DataFrame) -> pd.DataFrame:
    """Return the first-order modifiers of each output, from steady states near one another.

    The result has a row for each output in the data and a column for each input: the plant's
    steady gain less the model's, by least squares. ``optimize`` takes it as ``modifiers``.

    Args:
        model: What is believed.
        data: One row for each steady state, with the inputs and the outputs. There must be more
            rows than inputs, and the inputs must vary independently.
    """
    balances, table = Balances.of_model(model), as_table(data, model.signals)
    outputs = [name for name in model.outputs if name in table]
    if absent := [name for name in model.inputs if name not in table]:
        raise hc.SetupError(f"data has no column for the inputs {absent}.")
    table = table.dropna(subset=[*model.inputs, *outputs])
    inputs = table[list(model.inputs)].to_numpy()
    changes = inputs - inputs[:1]
    spans = np.abs(changes).max(axis=0, initial=0)
    if not spans.all() or np.linalg.matrix_rank(changes / spans, 1e-6) < len(spans):
        raise hc.SetupError(
            f"The {len(table)} complete rows of data do not vary {', '.join(model.inputs)} "
            "independently, so they give no gradient. Add a steady state for a step in each."
        )
    biases = np.array([gather(mismatch(balances, row)[1], outputs) for row in rows_of(table)])
    slopes = fit_slopes(inputs, biases, spans, np.zeros((len(outputs), len(spans))))
    return pd.DataFrame(slopes, outputs, list(model.inputs))


def mismatch(
    balances: Balances, readings: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the model's steady state under these readings, and the bias that matches them.

    A model that integrates may have none at these inputs. Then the inputs get a bias too.
    """
    model = balances.model
    assert model is not None
    causes = {name: readings[name] for name in (*model.inputs, *balances.given) if name in readings}
    try:
        point, bias = model.steady_state(causes, guess=readings), {}
    except hc.SolveError:
        noise = {name: USUAL_NOISE * signal.scale for name, signal in model.inputs.items()}
        point = balances.fit(readings, noise).values
        bias = {name: point[name] - readings[name] for name in model.inputs}
    bias |= {name: readings[name] - point[name] for name in model.outputs if name in readings}
    return point | causes, bias


def fit_slopes(
    inputs: Array, biases: Array, sizes: Array, slopes: Array, least: float = 0.0
) -> Array:
    """Correct ``slopes`` (outputs by inputs) to fit the biases seen at some inputs (rows).

    A direction in which the inputs moved by under ``least`` times ``sizes`` keeps its slope.
    """
    changes, errors = (inputs - inputs.mean(axis=0)) / sizes, biases - inputs @ slopes.T
    left, strengths, right = np.linalg.svd(changes, full_matrices=False)
    kept = strengths > least
    return slopes + errors.T @ (left[:, kept] / strengths[kept]) @ right[kept] / sizes


def as_offsets(
    bias: Mapping[str, float],
    slopes: Mapping[tuple[str, str], float],
    point: Mapping[str, float],
) -> dict[str, float]:
    """Return the bias at zero inputs, given the bias at ``point`` and its slopes."""
    offsets = dict(bias)
    for (output, source), slope in slopes.items():
        offsets[output] = offsets.get(output, 0.0) - slope * point[source]
    return offsets


def by_pair(
    slopes: Array, outputs: Sequence[str], inputs: Sequence[str]
) -> dict[tuple[str, str], float]:
    """Return a matrix of slopes by (output, input)."""
    return {
        (y, u): float(slopes[row, index])
        for row, y in enumerate(outputs)
        for index, u in enumerate(inputs)
    }
