from .filters import ExtendedKalman, Kalman, UnscentedKalman
from .identification import Identification, identify, prbs
from .moving_horizon import MovingHorizon

__all__ = [
    "ExtendedKalman",
    "Identification",
    "Kalman",
    "MovingHorizon",
    "UnscentedKalman",
    "identify",
    "prbs",
]
