"""The ends of zones as states of a law, so that they can change without a rebuild."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, Observer, Scheduled


class End(NamedTuple):
    """One end of a zone, or of the point at which an active signal is held.

    Attributes:
        active: Whether it belongs to such a point.
        sign: -1 for a low end and 1 for a high end.
        length: Its samples in the law's state: one, or the horizon if it is seen ahead.
    """

    active: bool
    name: str
    sign: int
    length: int


def finite_ends(
    zones: Mapping[str, tuple[Scheduled, Scheduled]], active: Mapping[str, float], horizon: int
) -> dict[End, Scheduled]:
    """Return the value of each end that is not open. Those of zones come first."""
    ends: dict[End, Scheduled] = {}
    for name, pair in zones.items():
        for sign, end in zip((-1, 1), pair, strict=True):
            if isinstance(end, hc.Schedule):
                ends[End(False, name, sign, horizon if end.preview else 1)] = end
            elif end is not None and math.isfinite(end):
                ends[End(False, name, sign, 1)] = end
    for name, value in active.items():
        # A side that the zone guards needs no second guard.
        unguarded = [sign for sign in (-1, 1) if ends.get(End(False, name, sign, 1)) != value]
        ends |= {End(True, name, sign, 1): value for sign in unguarded}
    return ends


class CarryingObserver(Observer):
    """An observer with the ends after its own states. No reading corrects them.

    An end of one sample stays constant. A longer one shifts by one sample at each step.
    """

    def __init__(self, observer: Observer, ends: Iterable[End]) -> None:
        plain = observer.plain if isinstance(observer, CarryingObserver) else observer
        vars(self).update(vars(plain))
        self.plain: Observer = plain
        shifts = [np.eye(end.length)[np.r_[1 : end.length, -1]] for end in ends]
        size, count = len(plain.a), sum(map(len, shifts))

        def with_rows(matrix: Array) -> Array:
            return np.concatenate([matrix, np.zeros((count, *matrix.shape[1:]))])

        def with_columns(matrix: Array) -> Array:
            return np.insert(matrix, np.full(count, 1 + size), 0, axis=-1)

        self.a = block_diag(plain.a, *shifts)
        self.b, self.b_disturbances = with_rows(plain.b), with_rows(plain.b_disturbances)
        self.offset, self.c = with_rows(plain.offset), with_rows(plain.c.T).T
        carried = np.eye(count, plain.current.shape[1] + count, k=1 + size)
        self.current = np.vstack([with_columns(plain.current), carried])
        self.update = np.vstack([with_columns(plain.update), self.a[size:, size:] @ carried])
        self.expected = {name: with_columns(row) for name, row in plain.expected.items()}
