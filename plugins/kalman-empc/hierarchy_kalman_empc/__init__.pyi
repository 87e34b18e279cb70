from .anchored import AnchoredMPC
from .economic import KalmanEMPC

__all__ = ["AnchoredMPC", "KalmanEMPC"]
