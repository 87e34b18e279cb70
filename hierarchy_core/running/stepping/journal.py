"""The record of solves and events."""

import logging
from collections import deque
from collections.abc import Iterable
from typing import Any

import pandas as pd

from hierarchy_core.modelling.errors import SolveError

logger = logging.getLogger("hierarchy")

Solve = tuple[float, str, str, str, float, float]
Event = tuple[float, str, str]

_SOLVES = {"time": float, "layer": str, "name": str, "status": str}
_SOLVES |= {"seconds": float, "objective": float}
_EVENTS = {"time": float, "layer": str, "message": str}


class Journal:
    """Rows of solves and events: all of them, or the last ``limit`` of each."""

    def __init__(self, *, strict: bool, limit: int | None = None) -> None:
        self.strict = strict
        self.solves: deque[Solve] = deque(maxlen=limit)
        self.events: deque[Event] = deque(maxlen=limit)

    def note(self, time: float, layer: str, message: str) -> None:
        """Record and log an event."""
        self.events.append((time, layer, message))
        logger.warning("At time %g, %s: %s", time, layer, message)

    def fault(
        self, time: float, layer: str, what: str, fallback: str, cause: Exception | None = None
    ) -> None:
        """Record a fault and its fallback, or raise if the stack is strict."""
        if self.strict:
            raise SolveError(f"At time {time:g}, {what}.") from cause
        self.note(time, layer, f"{what}; {fallback}")
        if cause:
            logger.debug("The traceback of that fault:", exc_info=cause)

    def drain(self) -> tuple[list[Solve], list[Event]]:
        """Return the solves and the events, and forget them."""
        rows = list(self.solves), list(self.events)
        self.solves.clear()
        self.events.clear()
        return rows


def solve_table(solves: Iterable[Solve]) -> pd.DataFrame:
    """Return one row per solve."""
    return _table(solves, _SOLVES)


def event_table(events: Iterable[Event]) -> pd.DataFrame:
    """Return one row per event, in order of time."""
    return _table(events, _EVENTS).sort_values("time", kind="stable", ignore_index=True)


def _table(rows: Iterable[Any], columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=list(columns)).astype(columns)
