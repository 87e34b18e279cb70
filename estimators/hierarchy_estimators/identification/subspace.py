"""N4SID, with Jansson's correction for feedback ("Subspace identification and ARX modeling").

An ARX model gives the effect of future inputs and outputs on future outputs. What is left of the
future is projected on the past, and the strongest directions of that projection are the states.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hierarchy_core.toolkit import Array
from hierarchy_estimators.identification.record import Record

# As if every signal had white noise of 1e-4 of its spread, so that exact data is not singular.
_RIDGE = 1e-8
_MOST_REGRESSORS = 240


@dataclasses.dataclass(frozen=True)
class Subspace:
    """The states of a record, strongest first, and what followed them.

    Attributes:
        covariance: That of (states, next states, inputs, outputs).
        highest: The number of states.
    """

    covariance: Array
    highest: int
    inputs: int

    def matrices(self, order: int) -> tuple[Array, Array]:
        """Return the matrices A and C of the model of this order."""
        states = np.arange(order)
        inputs = 2 * self.highest + np.arange(self.inputs)
        outputs = np.arange(2 * self.highest + self.inputs, len(self.covariance))
        a = _regress(self.covariance, self.highest + states, np.r_[states, inputs])[:, :order]
        return a, _regress(self.covariance, outputs, states)


def n4sid(record: Record, delays: Sequence[int], order: int) -> Subspace | None:
    """Return up to ``order`` states, or None if the record is too short to give any."""
    inputs, outputs = record.u.shape[1], record.y.shape[1]
    width = inputs + outputs
    longest = max(rows.stop - rows.start for rows in record.segments)
    past = min(max(20, order + 1), _MOST_REGRESSORS // width, len(record) // (5 * width))
    past = min(past, longest // 4)
    if past < 2:
        return None
    future = min(past, max(10, order + 1))
    covariance = _window_covariance(record, delays, past + future)
    history = np.arange(past * width)
    present = past * width + np.arange(width)
    arx = _regress(covariance, present[inputs:], history)

    # Each row block is one future output, less what the samples from now on contribute to it.
    corrected = np.zeros((future, outputs, len(covariance)))
    for ahead, rows in enumerate(corrected):
        rows[:, present[inputs:] + ahead * width] = np.eye(outputs)
        rows[:, past * width : (past + ahead) * width] = -arx[:, (past - ahead) * width :]
    futures = corrected.reshape(future * outputs, -1)
    past_root = np.linalg.cholesky(covariance[np.ix_(history, history)])
    future_root = np.linalg.cholesky(futures @ covariance @ futures.T)
    cross = np.linalg.solve(future_root, futures @ covariance[:, history])
    directions = np.linalg.svd(np.linalg.solve(past_root, cross.T), full_matrices=False)[0]
    to_state = np.linalg.solve(past_root.T, directions[:, :order]).T

    count = len(to_state)
    picks = np.zeros((2 * count + width, len(covariance)))
    picks[:count, history] = picks[count : 2 * count, history + width] = to_state
    picks[2 * count :, present] = np.eye(width)
    return Subspace(picks @ covariance @ picks.T, count, inputs)


def delayed(u: Array, delays: Sequence[int]) -> Array:
    """Return each input of a segment shifted by its dead time, with the first value held before."""
    rows = np.maximum(np.arange(len(u))[:, None] - np.asarray(delays), 0)
    return np.take_along_axis(u, rows, axis=0)


def _window_covariance(record: Record, delays: Sequence[int], length: int) -> Array:
    """Return the covariance of (u, y) over every window of ``length`` samples within a segment."""
    # These matrices are only a start, so missing readings may be interpolated.
    every = np.arange(len(record))
    y = np.column_stack([np.interp(every, every[c == c], c[c == c]) for c in record.y.T])
    windows = []
    for rows in record.segments:
        signals = np.hstack([delayed(record.u[rows], delays), y[rows]])
        if len(signals) >= length:
            view = sliding_window_view(signals, length, axis=0).transpose(0, 2, 1)
            windows.append(view.reshape(len(view), -1))
    covariance = np.cov(np.vstack(windows), rowvar=False)
    return covariance + _RIDGE * np.eye(len(covariance))


def _regress(covariance: Array, targets: np.ndarray, regressors: np.ndarray) -> Array:
    gram, cross = (
        covariance[np.ix_(regressors, regressors)],
        covariance[np.ix_(regressors, targets)],
    )
    return np.linalg.lstsq(gram, cross, rcond=None)[0].T
