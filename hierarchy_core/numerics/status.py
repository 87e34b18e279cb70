"""The one vocabulary for how a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended, as confirmed by our own check of its residuals."""

    SOLVED = "solved"
    """Feasible and optimal."""
    SOFTENED = "softened"
    """The best answer, once limits that cannot be met are relaxed."""
    SUBOPTIMAL = "suboptimal"
    """Feasible, but not shown to be optimal."""
    SKIPPED = "skipped"
    """The layer chose not to solve, for example while it waits for a steady state."""
    INFEASIBLE = "infeasible"
    """No answer meets the constraints."""
    FAILED = "failed"
    """The solver broke down, or the layer raised."""
    LATE = "late"
    """The answer came after the deadline."""

    @property
    def usable(self) -> bool:
        """Whether the answer may be acted on."""
        return self in _USABLE


_USABLE = frozenset({Status.SOLVED, Status.SOFTENED, Status.SUBOPTIMAL})
