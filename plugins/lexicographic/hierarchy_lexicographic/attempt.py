"""What a back end is asked, and what it answers."""

from dataclasses import dataclass, field

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array
from hierarchy_lexicographic.instance import Instance


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise the objective of one rank, while the first ``len(caps)`` stay under their caps.

    Objectives and caps are in units of ``instance.sizes``.
    """

    instance: Instance
    bounds: Array
    rank: int
    caps: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Attempt:
    """Where a back end stopped.

    Attributes:
        multipliers: One for each entry of the table of bounds, positive at a high end.
        cap_multipliers: One for each cap.
    """

    status: hc.Status
    solver: str
    message: str
    unknowns: Array
    objective: float = np.inf
    multipliers: Array = field(default_factory=lambda: np.zeros(0))
    cap_multipliers: Array = field(default_factory=lambda: np.zeros(0))
