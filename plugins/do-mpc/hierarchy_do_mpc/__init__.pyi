from .controllers import NMPC, EconomicNMPC
from .importing import from_do_mpc

__all__ = ["NMPC", "EconomicNMPC", "from_do_mpc"]
