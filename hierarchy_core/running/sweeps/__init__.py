"""Many runs over tunings, disturbances and seeds, as one table."""

from hierarchy_core.running.sweeps.sweeping import sweep
from hierarchy_core.running.sweeps.table import Sweep

__all__ = ["Sweep", "sweep"]
