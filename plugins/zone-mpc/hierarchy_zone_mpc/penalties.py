"""Exact l1 penalties (eq. 13 and 18), in the least-squares form of a published law."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, Law, check_size
from hierarchy_mpc import Prediction

# A slack s costs (s + _LEAD)^2, with s in units of the signal's reach. So the penalty starts
# with a slope, as l1 does, and its curvature only matters _LEAD reaches outside the zone.
# A longer lead is nearer to l1, but makes the solver fail where constraints coincide.
_LEAD = 100.0


@dataclass(frozen=True, eq=False)
class SoftRange:
    """A range for one signal, over the samples at which some move reaches it.

    Attributes:
        sides: For each end, the rows on (moves, parameters) that are positive beyond it.
        blocks: The slack that each row uses, counted from zero.
        reach: How far the signal goes when the inputs move by their own scale.
        weight: The penalty per unit outside the range, at each sample.
    """

    sides: Sequence[Array]
    blocks: np.ndarray
    reach: float
    weight: float

    @property
    def slacks(self) -> int:
        """The number of its slack variables."""
        return int(self.blocks[-1]) + 1


@dataclass(frozen=True, eq=False)
class Softened:
    """A problem with its slacks, which follow the moves among the variables.

    Attributes:
        constant: What the penalties cost while every slack is zero.
    """

    prediction: Prediction
    costs: list[Array]
    constraints: list[tuple[Array, float, float]]
    constant: float


@dataclass(frozen=True, kw_only=True, eq=False)
class SoftLaw(Law):
    """A law that tells when a zone cannot be kept, and reports the objective of eq. 18.

    Attributes:
        zone_slacks: Where the slacks of the zones lie among the variables.
        constant: What the penalties cost while every slack is zero.
    """

    zone_slacks: slice
    constant: float

    def evaluate(self, parameters: Array) -> hc.Move:
        """Return the move for one parameter vector."""
        status, variables, _, objective = self.problem.solve(parameters)
        if not status.usable:
            return hc.Move(status=status)
        count = len(self.inputs)
        values = self.move[:count].dot(variables) + self.feedthrough[:count].dot(parameters)
        broken = variables[self.zone_slacks].max(initial=0) > 1e-7
        return hc.Move(
            dict(zip(self.inputs, values.tolist(), strict=True)),
            status=hc.Status.SOFTENED if broken else status,
            objective=max(objective - self.constant, 0.0),
        )


def doubling_blocks(count: int) -> np.ndarray:
    """Return the block of each sample, for blocks of 1, 1, 2, 4, 8, ... samples.

    One slack for the whole horizon would be exact too. But then a violation that cannot be
    avoided now would excuse the same violation for ever.
    """
    return np.array([sample.bit_length() for sample in range(count)])


def soften(prediction: Prediction, cost: Array, ranges: Sequence[SoftRange]) -> Softened:
    """Add the slacks of these ranges to a prediction and to its least-squares rows."""
    size, count = prediction.size, sum(each.slacks for each in ranges)
    height = len(cost) + 2 * count + sum(len(side) for each in ranges for side in each.sides)
    check_size(
        6 * height * (cost.shape[1] + count),
        f"With {len(ranges)} zones and {count} slack variables, the problem",
        "Use a shorter horizon or fewer zones, and leave every_sample off",
    )

    def widen(rows: Array) -> Array:
        return np.hstack([rows[:, :size], np.zeros((len(rows), count)), rows[:, size:]])

    def widen_all(signals: Mapping[str, Array]) -> dict[str, Array]:
        return {name: widen(rows) for name, rows in signals.items()}

    wide = dataclasses.replace(
        prediction,
        size=size + count,
        outputs=widen_all(prediction.outputs),
        inputs=widen_all(prediction.inputs),
        changes=widen_all(prediction.changes),
    )
    slacks = np.eye(count, wide.size + wide.layout.size, k=size)
    constraints: list[tuple[Array, float, float]] = [(slacks, 0.0, np.inf)]
    slopes: list[Array] = [np.zeros(0)]
    first = 0
    for each in ranges:
        shared = slacks[first + each.blocks]
        constraints += [(widen(side) / each.reach - shared, -np.inf, 0.0) for side in each.sides]
        slopes.append(each.weight * each.reach * np.bincount(each.blocks))
        first += each.slacks
    curvatures = np.concatenate(slopes) / (2 * _LEAD)
    penalties = np.sqrt(curvatures)[:, None] * (slacks + _LEAD * wide.known(wide.layout.one()))
    return Softened(wide, [widen(cost), penalties], constraints, _LEAD**2 * curvatures.sum())
