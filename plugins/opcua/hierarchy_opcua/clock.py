"""Sample times on the wall clock."""

import time
from collections.abc import Mapping
from typing import Any


class Clock:
    """Ticks on a fixed grid, so that slow samples never add up to a drift.

    Attributes:
        sample: The number of the last tick. The first, 0, is now.
    """

    def __init__(self, period: float) -> None:
        self.period, self.sample = period, 0
        self._origin = time.monotonic()

    @property
    def memory(self) -> dict[str, Any]:
        """The grid by the calendar, which unlike the monotonic clock outlasts a restart."""
        return {"sample": self.sample, "epoch": time.time() - (time.monotonic() - self._origin)}

    @memory.setter
    def memory(self, memory: Mapping[str, Any]) -> None:
        self.sample = memory["sample"]
        # A calendar that was set back must not put the last tick in the future.
        elapsed = max(time.time() - memory["epoch"], self.sample * self.period)
        self._origin = time.monotonic() - elapsed

    def wait(self) -> None:
        """Sleep until the next tick. One that is more than half a sample past is skipped."""
        elapsed = time.monotonic() - self._origin
        self.sample = max(self.sample + 1, round(elapsed / self.period))
        time.sleep(max(self.sample * self.period - elapsed, 0))
