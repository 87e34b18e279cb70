"""One prediction, with the derivatives of its profit and limits by the decisions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hierarchy_cl_drto.objective import Valuation
from hierarchy_cl_drto.rollout import Trajectory
from hierarchy_core.toolkit import Array


@dataclass(frozen=True, eq=False)
class Trial:
    """A prediction with derivatives, at decisions scaled to be of order one."""

    decisions: Array
    trajectory: Trajectory
    valuation: Valuation

    @cached_property
    def earned(self) -> float:
        """The summed profit rates."""
        return float(self.valuation.rates.sum())

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of the economics' signals, by sample, signal and decision."""
        count = self.valuation.gradients.shape[1]
        return np.ascontiguousarray(self.trajectory.signals[:, :count, 1:])

    @cached_property
    def gradient(self) -> Array:
        """Their gradient."""
        return self.valuation.gradients.ravel() @ self.slopes.reshape(-1, len(self.decisions))

    @cached_property
    def hessian(self) -> Array:
        """Their Hessian, which is exact on one piece of a linear closed loop."""
        shape = (-1, len(self.decisions))
        return self.slopes.reshape(shape).T @ (self.valuation.hessians @ self.slopes).reshape(shape)

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of the limited quantities, with a row for each at each sample."""
        return (self.valuation.jacobians @ self.slopes).reshape(-1, len(self.decisions))
