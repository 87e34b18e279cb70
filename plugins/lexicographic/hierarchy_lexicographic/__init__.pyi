from .objectives import Objective
from .optimizer import Lexicographic
from .problem import Problem
from .solution import Solution, Stage
from .uniqueness import Uniqueness

__all__ = ["Lexicographic", "Objective", "Problem", "Solution", "Stage", "Uniqueness"]
