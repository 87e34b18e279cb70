from .excitation import prbs
from .procedure import identify
from .result import Identification

__all__ = ["Identification", "identify", "prbs"]
