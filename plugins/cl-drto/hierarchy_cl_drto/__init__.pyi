from .closed_loop import ClosedLoopDRTO
from .open_loop import OpenLoopDRTO

__all__ = ["ClosedLoopDRTO", "OpenLoopDRTO"]
