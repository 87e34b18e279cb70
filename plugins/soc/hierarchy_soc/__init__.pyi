from .local import Design, LocalProblem, best_subsets
from .maps import LossMap
from .optimizer import SOC
from .optimum import Optimum
from .problem import Problem

__all__ = ["SOC", "Design", "LocalProblem", "LossMap", "Optimum", "Problem", "best_subsets"]
