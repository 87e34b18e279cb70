"""Scheduling constraints: the quantities and qualities that are due at given times."""

import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, check_bounds, check_mapping, check_number

Due = Mapping[float, Mapping[str, float | tuple[float | None, float | None]]]

# Sample times carry rounding errors. This is in samples.
ROUNDING = 1e-6


class Orders(NamedTuple):
    """What is due of one signal, in order of time."""

    times: Array
    low: Array
    high: Array

    def steps(self, now: float, dt: float) -> tuple[np.ndarray, Array]:
        """Return the step in which each falls due, negative if past, and the part of it left."""
        ahead = (self.times - now) / dt
        ends = np.ceil(ahead - ROUNDING)
        return ends.astype(int) - 1, np.where(ends - ahead < ROUNDING, 0.0, ends - ahead)

    def check_spacing(self, name: str, dt: float) -> None:
        """Refuse two due times that could fall in one step."""
        for index in np.flatnonzero(np.diff(self.times) < dt * (1 - ROUNDING)):
            first, second = self.times[index : index + 2]
            raise hc.SetupError(
                f"{name!r} is due at {first:g} and at {second:g}, less than dt = {dt:g} apart. "
                "Merge the two, or shorten dt."
            )


def by_signal(due: Due | None) -> dict[str, Orders]:
    """Return checked orders for each signal. A number is an equality and a pair is a range."""
    if due is not None and not (
        isinstance(due, Mapping) and all(isinstance(time, numbers.Real) for time in due)
    ):
        raise hc.SetupError(
            f"due must map times to signals, as in {{2.0: {{'level': (5, None)}}}}; got {due!r}."
        )
    rows: dict[str, list[tuple[float, float, float]]] = {}
    for time, wanted in sorted((due or {}).items()):
        check_number(time, "A due time")
        for name, target in check_mapping(wanted, f"due[{time:g}]").items():
            what = f"due[{time:g}][{name!r}]"
            ends = (check_number(target, what),) * 2 if np.isscalar(target) else target
            rows.setdefault(name, []).append((time, *check_bounds(ends, what)))
    return {name: Orders(*np.array(entries, dtype=float).T) for name, entries in rows.items()}
