"""How the decisions of a solve enter the table."""

from dataclasses import dataclass

import numpy as np

from hierarchy_cl_drto.table import Indices
from hierarchy_core.toolkit import Array


@dataclass(frozen=True, eq=False)
class Decisions:
    """Decisions scaled to be of order one: ``table[slots] = (scale * decisions)[columns]``.

    Attributes:
        bounds: A row of low ends and a row of high ends.
        first: The decisions of the first interval.
    """

    slots: Indices
    columns: Indices
    scale: Array
    bounds: Array
    first: Indices

    def table(self, values: Array, decisions: Array, *, derivatives: bool) -> Array:
        """Return the table under these decisions, with its derivatives by them if asked."""
        table = np.zeros((len(values), 1 + derivatives * len(decisions)))
        table[:, 0] = values
        table[self.slots, 0] = (self.scale * decisions)[self.columns]
        if derivatives:
            table[self.slots, 1 + self.columns] = self.scale[self.columns]
        return table

    def nearest(self, values: Array) -> Array:
        """Return the allowed decisions that come nearest to a table's values."""
        means = np.bincount(self.columns, values[self.slots]) / np.bincount(self.columns)
        return np.clip(means / self.scale, *self.bounds)

    def scattered(self, decisions: Array, count: int) -> Array:
        """Return copies whose first interval is spread over its range, as a Latin hypercube.

        Local optima differ mostly in which inputs the opening saturates.
        """
        first, copies = self.first, np.tile(decisions, (count, 1))
        shares = np.tile((np.arange(count)[:, None] + 0.5) / max(count, 1), len(first))
        low, high = np.clip(self.bounds, decisions - 1, decisions + 1)[:, first]
        copies[:, first] = low + (high - low) * np.random.default_rng(0).permuted(shares, axis=0)
        return copies
