from .mpc import MPC
from .pi import PI
from .prediction import Prediction, PredictiveController

__all__ = ["MPC", "PI", "Prediction", "PredictiveController"]
