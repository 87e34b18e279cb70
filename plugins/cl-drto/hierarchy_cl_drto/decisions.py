"""How the decisions of a solve enter the table."""

from dataclasses import dataclass

import numpy as np

from hierarchy_cl_drto.table import Indices
from hierarchy_core.toolkit import Array


@dataclass(frozen=True, eq=False)
class Decisions:
    """Decisions scaled to be of order one: ``table[slots] = (scale * decisions)[columns]``."""

    slots: Indices
    columns: Indices
    scale: Array
    low: Array
    high: Array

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
        return np.clip(means / self.scale, self.low, self.high)
