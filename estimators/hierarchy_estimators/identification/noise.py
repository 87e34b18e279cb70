"""An autoregressive model of what the inputs leave unexplained in one output."""

import dataclasses
import math
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from hierarchy_core.toolkit import Array
from hierarchy_estimators.identification.record import Record

_HIGHEST_ORDER = 12
# Errors below this share of an output's spread do not count, so exact data gets a small model.
_FLOOR = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """A filter that turns an output's errors into white noise of unit variance.

    It runs over the readings that exist, so it serves a laboratory value too.

    Attributes:
        rows: The rows of the record that have a reading.
        fresh: Which of those come too soon after a gap to be predicted from earlier errors.
        polynomial: The filter, with a leading 1.
        innovation: The standard deviation of the filtered errors.
        spread: That of the errors themselves.
    """

    rows: np.ndarray
    fresh: np.ndarray
    polynomial: Array
    innovation: float = 1.0
    spread: float = 1.0

    @classmethod
    def white(cls, record: Record, output: int) -> Self:
        """Return the filter that only picks the rows with a reading."""
        rows = np.flatnonzero(np.isfinite(record.y[:, output]))
        return cls(rows, np.zeros(len(rows), dtype=bool), np.ones(1))

    @classmethod
    def fitted(cls, record: Record, errors: Array) -> Self:
        """Return the filter of the order that Schwarz's criterion prefers."""
        rows = np.flatnonzero(np.isfinite(errors))
        errors = errors[rows]
        first = np.append(0, rows.searchsorted(record.starts))
        age = np.arange(len(rows)) - first[first.searchsorted(np.arange(len(rows)), "right") - 1]
        highest = min(_HIGHEST_ORDER, len(rows) // 20, age.max() // 3)
        windows = sliding_window_view(errors, highest + 1)[age[highest:] >= highest, ::-1]
        gram = windows.T @ windows / len(windows) + _FLOOR**2 * np.eye(highest + 1)
        # The first column of each inverse is the filter, divided by its innovation variance.
        columns = [np.linalg.inv(gram[:size, :size])[0] for size in range(1, highest + 2)]
        penalty = math.log(len(windows)) / len(windows)
        best = min(columns, key=lambda column: len(column) * penalty - math.log(column[0]))
        spread = math.sqrt(np.mean(errors**2) + _FLOOR**2)
        return cls(rows, age < len(best) - 1, best / best[0], best[0] ** -0.5, spread)

    def whiten(self, values: Array) -> Array:
        """Filter a signal, or each column of a matrix, given at every row of the record."""
        picked = values[self.rows]
        if len(self.polynomial) == 1:
            return picked / self.innovation
        # A denominator of two terms keeps lfilter in compiled code for all columns at once.
        white = lfilter(self.polynomial, [self.innovation, 0], picked, axis=0)
        white[self.fresh] = picked[self.fresh] / self.spread
        return white

    def transposed(self, white: Array, length: int) -> Array:
        """Apply the transpose of ``whiten`` to a signal."""
        spread = np.zeros(length)
        backwards = np.where(self.fresh, 0, white)[::-1]
        spread[self.rows] = lfilter(self.polynomial, self.innovation, backwards)[::-1]
        spread[self.rows] += self.fresh * white / self.spread
        return spread

    def score(self, errors: Array) -> float:
        """Return Schwarz's criterion for these errors: lower is better."""
        count = len(self.rows)
        floor = (_FLOOR / self.innovation) ** 2 * (self.polynomial @ self.polynomial)
        variance = (np.mean(self.whiten(errors) ** 2) + floor) * self.innovation**2
        return count * math.log(variance) + len(self.polynomial) * math.log(count)
